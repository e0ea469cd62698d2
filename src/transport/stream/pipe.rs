//! The bytes of a connection, whatever carries them. Nothing here blocks.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::Shutdown;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::socket::Socket;
use crate::net::Stream;
use crate::transport::tls;

pub enum Pipe {
    Tcp(Socket),
    Tls(Socket, Box<rustls::Connection>),
    /// Watched by the runtime that made it, which wakes the worker.
    Attached(Box<dyn Stream>, Waker),
}

/// Turns "not yet" from an error into `None`.
pub fn ready<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some),
    }
}

fn poll<T>(
    stream: &mut Box<dyn Stream>,
    waker: &Waker,
    operation: impl FnOnce(Pin<&mut Box<dyn Stream>>, &mut Context<'_>) -> Poll<io::Result<T>>,
) -> io::Result<T> {
    match operation(Pin::new(stream), &mut Context::from_waker(waker)) {
        Poll::Ready(result) => result,
        Poll::Pending => Err(ErrorKind::WouldBlock.into()),
    }
}

impl Pipe {
    pub fn socket(&mut self) -> Option<&mut Socket> {
        match self {
            Self::Tcp(socket) | Self::Tls(socket, _) => Some(socket),
            Self::Attached(..) => None,
        }
    }

    /// Goes on with the TLS handshake, if any. Once done, gives the names that the peer proved.
    pub fn handshake(&mut self) -> io::Result<Vec<Arc<str>>> {
        let Self::Tls(socket, session) = self else { return Ok(Vec::new()) };
        while session.is_handshaking() {
            send_records(socket, session)?;
            if receive_records(socket, session)? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
        let certificate = session.peer_certificates().and_then(<[_]>::first);
        Ok(certificate.map(tls::identities).unwrap_or_default())
    }

    /// Gives 0 at the end. SIP marks the end of each message itself, so TLS need not mark this one.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let result = match self {
            Self::Tcp(socket) => socket.read(buffer),
            Self::Tls(socket, session) => read_plaintext(socket, session, buffer),
            Self::Attached(stream, waker) => {
                let mut buffer = ReadBuf::new(buffer);
                poll(stream, waker, |stream, context| stream.poll_read(context, &mut buffer))
                    .map(|()| buffer.filled().len())
            }
        };
        match result {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(0),
            result => result,
        }
    }

    pub fn write(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        match self {
            Self::Tcp(socket) => socket.write_vectored(parts),
            Self::Tls(socket, session) => {
                send_records(socket, session)?;
                session.writer().write_vectored(parts)
            }
            Self::Attached(stream, waker) => {
                poll(stream, waker, |stream, context| stream.poll_write_vectored(context, parts))
            }
        }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        match self {
            Self::Tcp(_) => Ok(()),
            Self::Tls(socket, session) => send_records(socket, session),
            Self::Attached(stream, waker) => poll(stream, waker, AsyncWrite::poll_flush),
        }
    }

    /// Tells the other end that nothing more will be written.
    pub fn shut_down(&mut self) -> io::Result<()> {
        match self {
            Self::Tcp(socket) => socket.stream.shutdown(Shutdown::Write),
            Self::Tls(socket, session) => {
                session.send_close_notify();
                send_records(socket, session)?;
                socket.stream.shutdown(Shutdown::Write)
            }
            Self::Attached(stream, waker) => poll(stream, waker, AsyncWrite::poll_shutdown),
        }
    }
}

fn send_records(socket: &mut Socket, session: &mut rustls::Connection) -> io::Result<()> {
    while session.wants_write() {
        if session.write_tls(socket)? == 0 {
            return Err(ErrorKind::WriteZero.into());
        }
    }
    socket.flush()
}

fn receive_records(socket: &mut Socket, session: &mut rustls::Connection) -> io::Result<usize> {
    let count = session.read_tls(socket)?;
    if let Err(error) = session.process_new_packets() {
        // The alert tells the other end why, if it can be sent.
        let _ = send_records(socket, session);
        return Err(io::Error::new(ErrorKind::InvalidData, error));
    }
    Ok(count)
}

/// rustls ends a connection that sends record after record with no data, so this loop is short.
fn read_plaintext(
    socket: &mut Socket,
    session: &mut rustls::Connection,
    buffer: &mut [u8],
) -> io::Result<usize> {
    loop {
        if let Some(count) = ready(session.reader().read(buffer))? {
            return Ok(count);
        }
        receive_records(socket, session)?;
    }
}
