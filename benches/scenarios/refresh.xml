<?xml version="1.0" encoding="UTF-8"?>
<!-- One registration. It answers three challenges at most and never starts again. -->
<scenario name="refresh">
  <nop><action><log message="[call_id] began [timestamp]"/></action></nop>
  <send retrans="500" next="waiting"><![CDATA[
    REGISTER sip:[field2] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];rport;branch=[branch]-[cseq]
    Max-Forwards: 70
    From: <sip:[field0]@[field2]>;tag=[call_number]
    To: <sip:[field0]@[field2]>
    Call-ID: [call_id]
    CSeq: [cseq] REGISTER
    Contact: <sip:[field0]@[local_ip]:[local_port]>
    Supported: path
    Expires: 3600
    Content-Length: 0
  ]]></send>
  <!-- SIPp stops retransmitting only on a response that stands below its request. -->
  <label id="challenged"/>
  <nop next="end" test="enough"/>
  <send retrans="500"><![CDATA[
    REGISTER sip:[field2] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];rport;branch=[branch]-[cseq]
    Max-Forwards: 70
    From: <sip:[field0]@[field2]>;tag=[call_number]
    To: <sip:[field0]@[field2]>
    Call-ID: [call_id]
    CSeq: [cseq] REGISTER
    Contact: <sip:[field0]@[local_ip]:[local_port]>
    Supported: path
    Expires: 3600
    [field1]
    Content-Length: 0
  ]]></send>
  <label id="waiting"/>
  <recv response="100" optional="true"/>
  <recv response="200" optional="true" next="registered"/>
  <recv response="401" auth="true" next="challenged">
    <action>
      <log message="[call_id] challenged [timestamp]"/>
      <add assign_to="challenges" value="1"/>
      <test assign_to="enough" variable="challenges" compare="greater_than" value="3"/>
    </action>
  </recv>
  <label id="registered"/>
  <nop><action><log message="[call_id] accepted [timestamp]"/></action></nop>
  <label id="end"/>
  <!-- The same process answers calls, so it must outlast the last of them. -->
  <pause/>
</scenario>
