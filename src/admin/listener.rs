//! Bounds the number and the life of HTTP connections, so that they cannot starve SIP of sockets.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::serve::Listener;
use prometheus::{IntCounter, IntGauge};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, Sleep, sleep};

use crate::metrics::Registry;

/// A connection past this many is closed at once.
const MOST_CONNECTIONS: i64 = 256;

/// A connection is closed when we have sent nothing on it for this long.
const MOST_SILENCE: Duration = Duration::from_secs(60);

pub struct Bounded {
    listener: TcpListener,
    open: IntGauge,
    refused: IntCounter,
}

pub struct Connection {
    stream: TcpStream,
    deadline: Pin<Box<Sleep>>,
    open: IntGauge,
}

impl Bounded {
    pub fn new(listener: TcpListener, registry: &Registry) -> Self {
        Self {
            listener,
            open: registry.gauge("tandem_http_connections", "Open HTTP connections."),
            refused: registry.counter(
                "tandem_http_connections_refused_total",
                "HTTP connections closed because too many were open.",
            ),
        }
    }
}

impl Listener for Bounded {
    type Io = Connection;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Connection, SocketAddr) {
        loop {
            let (stream, remote) = Listener::accept(&mut self.listener).await;
            if self.open.get() < MOST_CONNECTIONS {
                self.open.inc();
                let (deadline, open) = (Box::pin(sleep(MOST_SILENCE)), self.open.clone());
                return (Connection { stream, deadline, open }, remote);
            }
            self.refused.inc();
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}

impl Connection {
    fn poll_in_time<T>(
        &mut self,
        context: &mut Context<'_>,
        poll: impl FnOnce(Pin<&mut TcpStream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        match self.deadline.as_mut().poll(context) {
            Poll::Ready(()) => Poll::Ready(Err(io::ErrorKind::TimedOut.into())),
            Poll::Pending => poll(Pin::new(&mut self.stream), context),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.open.dec();
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll_in_time(context, |stream, context| stream.poll_read(context, buffer))
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let sent = self.poll_in_time(context, |stream, context| stream.poll_write(context, bytes));
        if matches!(sent, Poll::Ready(Ok(_))) {
            self.deadline.as_mut().reset(Instant::now() + MOST_SILENCE);
        }
        sent
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
