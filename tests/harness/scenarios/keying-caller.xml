<?xml version="1.0" encoding="UTF-8"?>
<!-- A stranger offers keys, and acknowledges the 183 that answers them (RFC 3262). -->
<scenario name="keying-caller">
  <send retrans="500"><![CDATA[
    INVITE sip:[field2]@[domain] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    From: <sip:[field0]@elsewhere.test>;tag=[pid]-[call_number]
    Call-ID: [call_id]
    To: <sip:[field2]@[domain]>
    CSeq: 1 INVITE
    Contact: <sip:[local_ip]:[local_port];transport=[transport]>
    Require: 100rel
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/sdp

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [media_ip]
    t=0 0
    k=base64:b2ZmZXIga2V5LCBnb29kIGZvciB0ZXN0cyBvbmx5
    m=audio [media_port] RTP/SAVP 0
    a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:b2ZmZXIga2V5LCBnb29kIGZvciB0ZXN0cyBvbmx5|2^20|1:4

    --part
    Content-Type: application/mikey
    Content-Transfer-Encoding: base64

    c3RhbmRzIGZvciB0aGUgTUlLRVkgb2ZmZXI=
    --part--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="183" rrs="true">
    <action><ereg regexp="[0-9]+" search_in="hdr" header="RSeq:" check_it="true" assign_to="rseq"/></action>
  </recv>
  <send retrans="500"><![CDATA[
    PRACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    From: <sip:[field0]@elsewhere.test>;tag=[pid]-[call_number]
    Call-ID: [call_id]
    [last_To:]
    [routes]
    CSeq: 2 PRACK
    RAck: [$rseq] 1 INVITE
    Content-Length: 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
  <recv response="180"/>
  <recv response="200"/>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    From: <sip:[field0]@elsewhere.test>;tag=[pid]-[call_number]
    Call-ID: [call_id]
    [last_To:]
    [routes]
    CSeq: 1 ACK
    Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    From: <sip:[field0]@elsewhere.test>;tag=[pid]-[call_number]
    Call-ID: [call_id]
    [last_To:]
    [routes]
    CSeq: 3 BYE
    Content-Length: 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
</scenario>
