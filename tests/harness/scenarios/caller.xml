<?xml version="1.0" encoding="UTF-8"?>
<!-- One call, which the caller ends. Only a user of the domain is challenged. -->
<scenario name="caller">
  <send retrans="500" start_rtd="true"><![CDATA[
    INVITE sip:[field2]@[domain] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    From: <sip:[field0]@[domain]>;tag=[pid]-[call_number]
    Call-ID: [call_id]
    To: <sip:[field2]@[domain]>
    CSeq: [cseq] INVITE
    Contact: <sip:[field0]@[local_ip]:[local_port];transport=[transport]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- [call_number] 1 IN IP[local_ip_type] [local_ip]
    s=-
    c=IN IP[media_ip_type] [media_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 0
  ]]></send>
  <recv response="100" optional="true" next="ringing"/>
  <recv response="180" optional="true" next="ringing"/>
  <recv response="200" optional="true" rrs="true" rtd="true" next="answered"/>
  <recv response="407" auth="true"/>
  <send><![CDATA[
    ACK sip:[field2]@[domain] SIP/2.0
    [last_Via:]
    Max-Forwards: 70
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: [cseq] ACK
    Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
    INVITE sip:[field2]@[domain] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    From: <sip:[field0]@[domain]>;tag=[pid]-[call_number]
    Call-ID: [call_id]
    To: <sip:[field2]@[domain]>
    CSeq: [cseq] INVITE
    Contact: <sip:[field0]@[local_ip]:[local_port];transport=[transport]>
    [field1]
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- [call_number] 1 IN IP[local_ip_type] [local_ip]
    s=-
    c=IN IP[media_ip_type] [media_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 0
  ]]></send>
  <label id="ringing"/>
  <!-- A retransmission of the first INVITE is challenged too. -->
  <recv response="407" optional="true"/>
  <recv response="100" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="200" rrs="true" rtd="true"/>
  <label id="answered"/>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    From: <sip:[field0]@[domain]>;tag=[pid]-[call_number]
    Call-ID: [call_id]
    [last_To:]
    [routes]
    CSeq: [cseq] ACK
    Content-Length: 0
  ]]></send>
  <pause/>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    From: <sip:[field0]@[domain]>;tag=[pid]-[call_number]
    Call-ID: [call_id]
    [last_To:]
    [routes]
    CSeq: [cseq] BYE
    Content-Length: 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
  <ResponseTimeRepartition value="1, 2, 5, 10, 20, 50, 100, 500"/>
</scenario>
