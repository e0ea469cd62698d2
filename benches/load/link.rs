//! One phone's socket or connection.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, UdpSocket};
use tokio::sync::mpsc;
use tokio::task::spawn_local;

use crate::{Options, text};

pub struct Link {
    pub local: SocketAddr,
    pub send: Box<dyn Fn(&str)>,
}

pub async fn open(
    options: &Options,
    index: usize,
    hear: impl Fn(&str) + 'static,
) -> anyhow::Result<Link> {
    let local = SocketAddr::from(([127, 0, 9, 1 + (index % 250) as u8], 0));
    if options.transport == "udp" {
        let socket = Rc::new(UdpSocket::bind(local).await?);
        socket2::SockRef::from(&*socket).set_recv_buffer_size(4 << 20)?;
        socket.connect(options.server).await?;
        socket.writable().await?;
        let (local, reader) = (socket.local_addr()?, socket.clone());
        spawn_local(async move {
            let mut buffer = vec![0; 65_535];
            while let Ok(length) = reader.recv(&mut buffer).await {
                hear(str::from_utf8(&buffer[..length]).unwrap_or_default());
            }
        });
        return Ok(Link {
            local,
            send: Box::new(move |message| _ = socket.try_send(message.as_bytes())),
        });
    }
    let socket = TcpSocket::new_v4()?;
    socket.bind(local)?;
    let stream = socket.connect(options.server).await?;
    stream.set_nodelay(true)?;
    let local = stream.local_addr()?;
    let Some(ca) = options.ca.as_ref().filter(|_| options.transport == "tls") else {
        return Ok(pump(local, stream, hear));
    };
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(ca)?)?;
    #[expect(
        deprecated,
        reason = "it lacks post-quantum key exchange, but is the provider built in"
    )]
    let provider = rustls::crypto::ring::default_provider();
    let config = rustls::ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?;
    let connector = tokio_rustls::TlsConnector::from(Arc::new(
        config.with_root_certificates(roots).with_no_client_auth(),
    ));
    Ok(pump(local, connector.connect(ServerName::try_from(text::DOMAIN)?, stream).await?, hear))
}

fn pump(
    local: SocketAddr,
    stream: impl AsyncRead + AsyncWrite + 'static,
    hear: impl Fn(&str) + 'static,
) -> Link {
    let (mut reader, mut writer) = tokio::io::split(stream);
    let (queue, mut queued) = mpsc::unbounded_channel::<String>();
    spawn_local(async move {
        while let Some(message) = queued.recv().await {
            writer.write_all(message.as_bytes()).await?;
            writer.flush().await?;
        }
        std::io::Result::Ok(())
    });
    spawn_local(async move {
        let mut unread = Vec::with_capacity(65_536);
        while reader.read_buf(&mut unread).await.is_ok_and(|length| length > 0) {
            let mut rest = str::from_utf8(&unread).unwrap_or_default();
            while let Some((message, after)) =
                text::length(rest).and_then(|length| rest.split_at_checked(length))
            {
                hear(message);
                rest = after;
            }
            unread.drain(..unread.len() - rest.len());
        }
    });
    Link { local, send: Box::new(move |message| _ = queue.send(message.into())) }
}
