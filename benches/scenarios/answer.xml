<?xml version="1.0" encoding="UTF-8"?>
<!-- Rings for a second, answers, and hangs up two seconds after the ACK. -->
<scenario name="answer">
  <recv request="INVITE" rrs="true">
    <action>
      <ereg regexp="&lt;.*" search_in="hdr" header="From:" assign_to="caller"/>
      <ereg regexp="&lt;.*" search_in="hdr" header="To:" assign_to="callee"/>
      <!-- The site that sent it here, and the one that passed it to that site, if any. -->
      <ereg regexp="192[.]0[.]2[.][1-3]:" search_in="msg" assign_to="last"/>
      <ereg regexp="[a-c][.]peer" search_in="msg" assign_to="first"/>
      <log message="[call_id] rang [$last] [$first] [timestamp]"/>
    </action>
  </recv>
  <send><![CDATA[
    SIP/2.0 180 Ringing
    [last_Via:]
    [last_From:]
    To: [$callee];tag=[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    [last_Record-Route:]
    Contact: <sip:[local_ip]:[local_port]>
    Content-Length: 0
  ]]></send>
  <pause milliseconds="1000"/>
  <nop><action><log message="[call_id] picked-up [timestamp]"/></action></nop>
  <send retrans="500"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    To: [$callee];tag=[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    [last_Record-Route:]
    Contact: <sip:[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- [call_number] 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 0
  ]]></send>
  <recv request="ACK"><action><log message="[call_id] confirmed [timestamp]"/></action></recv>
  <pause milliseconds="2000"/>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];rport;branch=[branch]-[cseq]
    Max-Forwards: 70
    From: [$callee];tag=[call_number]
    To: [$caller]
    Call-ID: [call_id]
    [routes]
    CSeq: 1 BYE
    Content-Length: 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="481" optional="true" next="ended"/>
  <recv response="200"/>
  <label id="ended"/>
  <nop><action><log message="[call_id] ended [timestamp]"/></action></nop>
</scenario>
