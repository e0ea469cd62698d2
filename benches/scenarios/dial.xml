<?xml version="1.0" encoding="UTF-8"?>
<!-- One call, which the callee ends. It answers three challenges at most and never dials again. -->
<scenario name="dial">
  <nop><action><log message="[call_id] began [timestamp]"/></action></nop>
  <send retrans="500" next="waiting"><![CDATA[
    INVITE sip:[field3]@[field2] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];rport;branch=[branch]-[cseq]
    Max-Forwards: 70
    From: <sip:[field0]@[field2]>;tag=[call_number]
    To: <sip:[field3]@[field2]>
    Call-ID: [call_id]
    CSeq: [cseq] INVITE
    Contact: <sip:[field0]@[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- [call_number] 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 0
  ]]></send>
  <!-- SIPp stops retransmitting only on a response that stands below its request. -->
  <label id="challenged"/>
  <send next="end" test="enough"><![CDATA[
    ACK sip:[field3]@[field2] SIP/2.0
    [last_Via:]
    Max-Forwards: 70
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: [cseq] ACK
    Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
    INVITE sip:[field3]@[field2] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];rport;branch=[branch]-[cseq]
    Max-Forwards: 70
    From: <sip:[field0]@[field2]>;tag=[call_number]
    To: <sip:[field3]@[field2]>
    Call-ID: [call_id]
    CSeq: [cseq] INVITE
    Contact: <sip:[field0]@[local_ip]:[local_port]>
    [field1]
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- [call_number] 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 0
  ]]></send>
  <label id="waiting"/>
  <recv response="100" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="200" optional="true" rrs="true" next="answered"/>
  <recv response="407" auth="true" next="challenged">
    <action>
      <log message="[call_id] challenged [timestamp]"/>
      <add assign_to="challenges" value="1"/>
      <test assign_to="enough" variable="challenges" compare="greater_than" value="3"/>
    </action>
  </recv>
  <label id="answered"/>
  <nop><action><log message="[call_id] accepted [timestamp]"/></action></nop>
  <label id="acknowledge"/>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];rport;branch=[branch]-[cseq]
    Max-Forwards: 70
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    [routes]
    CSeq: [cseq] ACK
    Content-Length: 0
  ]]></send>
  <recv response="200" optional="true" next="acknowledge"/>
  <recv request="BYE"><action><log message="[call_id] released [timestamp]"/></action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <!-- A BYE that comes again by another site finds no call. -->
  <label id="over"/>
  <recv request="BYE" timeout="8000" ontimeout="end"/>
  <send next="over"><![CDATA[
    SIP/2.0 481 Call Does Not Exist
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <label id="end"/>
  <nop/>
</scenario>
