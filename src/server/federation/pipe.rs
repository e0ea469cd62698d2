//! Moves the bytes of an established connection.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::sync::{mpsc, oneshot};

use super::driver::{Event, Events};
use crate::federation::ConnectionId;
use crate::net::Stream;

/// The windows keep an honest peer far below this. One that asks and never reads is cut off.
const MOST_QUEUED: usize = 32 << 20;

/// How long last words may take to leave.
const LINGER: Duration = Duration::from_millis(500);

/// A replication link. Dropping this closes it.
pub struct Pipe {
    queue: mpsc::UnboundedSender<Vec<u8>>,
    queued: Arc<AtomicUsize>,
    _open: oneshot::Sender<()>,
}

impl Pipe {
    /// Also returns the task to run.
    pub fn new(
        id: ConnectionId,
        stream: impl Stream,
        events: Events,
    ) -> (Self, impl Future<Output = ()>) {
        let ((queue, waiting), (open, dropped)) = (mpsc::unbounded_channel(), oneshot::channel());
        let queued = Arc::new(AtomicUsize::new(0));
        let pipe = Self { queue, queued: queued.clone(), _open: open };
        let task = async move {
            let (reader, writer) = tokio::io::split(stream);
            // After a failed write the reader goes on, since it may yet find the peer's alert.
            let moving =
                async { tokio::join!(read(id, reader, events), write(writer, waiting, &queued)) };
            let closing = async {
                _ = dropped.await;
                tokio::time::sleep(LINGER).await;
            };
            tokio::select! {
                _ = moving => {}
                () = closing => {}
            }
        };
        (pipe, task)
    }

    /// Returns false if the queue is full.
    pub fn send(&self, bytes: Vec<u8>) -> bool {
        let fits = self.queued.fetch_add(bytes.len(), Ordering::Relaxed) < MOST_QUEUED;
        if fits {
            _ = self.queue.send(bytes);
        }
        fits
    }
}

async fn read(id: ConnectionId, mut reader: impl AsyncRead + Unpin, events: Events) {
    let mut buffer = vec![0; 64 * 1024];
    let error = loop {
        match reader.read(&mut buffer).await {
            Ok(0) => break io::ErrorKind::UnexpectedEof.into(),
            Ok(length) => _ = events.send(Event::Bytes(id, buffer[..length].to_vec())).await,
            Err(error) => break error,
        }
    };
    _ = events.send(Event::Closed(id, error)).await;
}

async fn write(
    mut writer: impl AsyncWrite + Unpin,
    mut waiting: mpsc::UnboundedReceiver<Vec<u8>>,
    queued: &AtomicUsize,
) -> io::Result<()> {
    while let Some(bytes) = waiting.recv().await {
        writer.write_all(&bytes).await?;
        writer.flush().await?;
        queued.fetch_sub(bytes.len(), Ordering::Relaxed);
    }
    writer.shutdown().await
}

/// A connection for calls, on loan to the transport.
pub struct Lent<S> {
    stream: S,
    _held: oneshot::Sender<()>,
}

impl<S: Stream> Lent<S> {
    /// Also returns a task that reports when the transport has dropped it.
    pub fn new(
        id: ConnectionId,
        stream: S,
        events: Events,
    ) -> (Self, impl Future<Output = ()> + use<S>) {
        let (held, dropped) = oneshot::channel();
        let task = async move {
            _ = dropped.await;
            _ = events.send(Event::Closed(id, io::ErrorKind::UnexpectedEof.into())).await;
        };
        (Self { stream, _held: held }, task)
    }
}

impl<S: Stream> AsyncRead for Lent<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl<S: Stream> AsyncWrite for Lent<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
