<?xml version="1.0" encoding="UTF-8"?>
<!-- One registration with digest. -->
<scenario name="register">
  <send retrans="500" start_rtd="true"><![CDATA[
    REGISTER sip:[domain] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    From: <sip:[field0]@[domain]>;tag=[pid]-[call_number]
    Call-ID: [call_id]
    To: <sip:[field0]@[domain]>
    CSeq: 1 REGISTER
    Contact: <sip:[field0]@[local_ip]:[local_port];transport=[transport]>
    Expires: [expires]
    Content-Length: 0
  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
    REGISTER sip:[domain] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    From: <sip:[field0]@[domain]>;tag=[pid]-[call_number]
    Call-ID: [call_id]
    To: <sip:[field0]@[domain]>
    CSeq: 2 REGISTER
    Contact: <sip:[field0]@[local_ip]:[local_port];transport=[transport]>
    Expires: [expires]
    [field1]
    Content-Length: 0
  ]]></send>
  <recv response="100" optional="true"/>
  <!-- A retransmission of the first REGISTER is challenged too. -->
  <recv response="401" optional="true"/>
  <recv response="200" rtd="true"/>
</scenario>
