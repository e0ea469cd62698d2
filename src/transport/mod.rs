//! UDP, TCP, TLS, WebSocket, and locating servers in DNS.
