// A JsSIP phone with no media: node phone.js SERVER_URL AOR PASSWORD [URI_TO_CALL]
// It registers, answers every call, and prints one line for each event.
// It ends the calls that it makes.
"use strict";

const [url, uri, password, callee] = process.argv.slice(2);

const SDP =
  "v=0\r\no=jssip 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n" +
  "m=audio 40002 RTP/AVP 0\r\n";

// Node has no WebRTC. This is as much of it as JsSIP's signalling needs.
class PeerConnection extends EventTarget {
  iceGatheringState = "complete";
  signalingState = "stable";
  createOffer = async () => ({ type: "offer", sdp: SDP });
  createAnswer = async () => ({ type: "answer", sdp: SDP });
  setLocalDescription = async (description) => (this.localDescription = description);
  setRemoteDescription = async ({ type, sdp }) => console.log(type, sdp.match(/^m=.*/m)[0]);
  close() {}
}

globalThis.window = globalThis;
globalThis.WebSocket = require("ws");
globalThis.RTCPeerConnection = PeerConnection;
globalThis.RTCSessionDescription = function (description) {
  return description;
};

const JsSIP = require("jssip");
const options = { mediaConstraints: { audio: false, video: false } };
const phone = new JsSIP.UA({ sockets: [new JsSIP.WebSocketInterface(url)], uri, password });

phone.on("registrationFailed", ({ cause }) => console.log("refused", cause));
phone.once("registered", () => {
  console.log("registered");
  if (callee) phone.call(callee, options);
});
phone.on("newRTCSession", ({ session, originator }) => {
  session.on("failed", ({ cause }) => console.log("failed", cause));
  session.on("ended", (event) => console.log("ended by", event.originator));
  session.on("confirmed", () => {
    console.log("confirmed");
    if (originator === "local") session.terminate();
  });
  if (originator === "remote") session.answer(options);
});
phone.start();
