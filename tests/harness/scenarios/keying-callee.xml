<?xml version="1.0" encoding="UTF-8"?>
<!-- Answers the keys in a reliable 183, and rings only after the PRACK. -->
<scenario name="keying-callee">
  <recv request="INVITE">
    <action>
      <ereg regexp=".*" search_in="hdr" header="Via:" occurrence="1" assign_to="ours"/>
      <ereg regexp=".*" search_in="hdr" header="Via:" occurrence="2" assign_to="theirs"/>
      <ereg regexp=".*" search_in="hdr" header="Record-Route:" assign_to="route"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
    SIP/2.0 183 Session Progress
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]-[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    [last_Record-Route:]
    Contact: <sip:[local_ip]:[local_port];transport=[transport]>
    Require: 100rel
    RSeq: 4711
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/sdp

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [media_ip]
    t=0 0
    k=base64:YW5zd2VyIGtleSwgZ29vZCBmb3IgdGVzdHMgb25s
    m=audio [media_port] RTP/SAVP 0
    a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:YW5zd2VyIGtleSwgZ29vZCBmb3IgdGVzdHMgb25s|2^20|1:4

    --part
    Content-Type: application/mikey
    Content-Transfer-Encoding: base64

    c3RhbmRzIGZvciB0aGUgTUlLRVkgYW5zd2Vy
    --part--
  ]]></send>
  <recv request="PRACK">
    <action><ereg regexp="^ *4711 1 INVITE" search_in="hdr" header="RAck:" check_it="true" assign_to="rack"/></action>
  </recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <send><![CDATA[
    SIP/2.0 180 Ringing
    Via:[$ours]
    Via:[$theirs]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    CSeq: 1 INVITE
    Record-Route:[$route]
    Contact: <sip:[local_ip]:[local_port];transport=[transport]>
    Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
    SIP/2.0 200 OK
    Via:[$ours]
    Via:[$theirs]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    CSeq: 1 INVITE
    Record-Route:[$route]
    Contact: <sip:[local_ip]:[local_port];transport=[transport]>
    Content-Length: 0
  ]]></send>
  <recv request="ACK"/>
  <recv request="BYE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <Reference variables="rack"/>
</scenario>
