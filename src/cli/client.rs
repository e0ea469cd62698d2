//! Asks the running server, through its API.

use std::io::{self, BufRead, BufReader, Lines, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::admin::{Page, Token};
use crate::config::Settings;
use crate::sip::text::{self, Class};

const PATIENCE: Duration = Duration::from_secs(30);
const PAGE: usize = 1000;
const MOST_REPLY_BYTES: u64 = 256 << 20;

static UNRESERVED: Class = Class::alphanumeric_and(b"-._~");

pub struct Client {
    address: SocketAddr,
    token: Token,
    patience: Duration,
}

/// Makes text safe as one segment of a path, or as a value in a query.
pub fn escape(plain: &str) -> String {
    let mut escaped = Vec::new();
    text::push_escaped(&mut escaped, plain.as_bytes(), &UNRESERVED);
    escaped.into_iter().map(char::from).collect()
}

impl Client {
    pub fn new(settings: &Settings) -> Result<Self> {
        Self::with_patience(settings, PATIENCE)
    }

    /// Has a running server take up a change of users now, and not within a second.
    pub fn hurry(settings: &Settings) {
        let client = Self::with_patience(settings, Duration::from_secs(1));
        _ = client.and_then(|client| client.ask::<()>("POST", "/sync"));
    }

    fn with_patience(settings: &Settings, patience: Duration) -> Result<Self> {
        let mut address = settings.http.listen;
        if address.ip().is_unspecified() {
            let (v4, v6) = (Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into());
            address.set_ip(if address.is_ipv4() { v4 } else { v6 });
        }
        let token = Token::read(&settings.node.data_dir).or_else(|error| {
            // That no server runs is the likelier fault, and explains a missing token.
            connect(address, patience)?;
            Err(anyhow!("{error:#}; run this as the server's user, with the server's --config"))
        })?;
        Ok(Self { address, token, patience })
    }

    /// Every page of a list. `query` is plain text.
    pub fn list<T: DeserializeOwned>(&self, path: &str, query: &[(&str, &str)]) -> Result<Vec<T>> {
        self.list_up_to(usize::MAX, path, query)
    }

    pub fn list_up_to<T: DeserializeOwned>(
        &self,
        most: usize,
        path: &str,
        query: &[(&str, &str)],
    ) -> Result<Vec<T>> {
        let pairs = query.iter().map(|(name, value)| format!("&{name}={}", escape(value)));
        let query: String = pairs.collect();
        let (mut items, mut next) = (Vec::new(), Some(String::new()));
        while let Some(after) = next.filter(|_| items.len() < most) {
            let limit = PAGE.min(most - items.len());
            let path = format!("{path}?limit={limit}&after={}{query}", escape(&after));
            let page: Page<T> = self.ask("GET", &path)?;
            items.extend(page.items);
            next = page.next;
        }
        Ok(items)
    }

    /// `path` is under `/api/v1`. A reply with no body reads as `null`.
    pub fn ask<T: DeserializeOwned>(&self, method: &str, path: &str) -> Result<T> {
        let address = self.address;
        let reply = self
            .exchange(connect(address, self.patience)?, method, path)
            .with_context(|| format!("the server at {address} did not answer"))?;
        self.read(&reply)
    }

    /// The lines of a reply that has no end, as they come.
    pub fn lines(&self, path: &str) -> Result<Lines<BufReader<TcpStream>>> {
        let silent = || format!("the server at {} did not answer", self.address);
        let stream = self.send(connect(self.address, self.patience)?, "GET", path);
        let mut lines = BufReader::new(stream.with_context(silent)?).lines();
        let status = lines.next().with_context(silent)?.with_context(silent)?;
        lines.by_ref().map_while(Result::ok).find(String::is_empty);
        if status.split(' ').nth(1) != Some("200") {
            let body = lines.next().and_then(Result::ok).unwrap_or_default();
            self.read::<()>(&format!("{status}\r\n\r\n{body}"))?;
        }
        Ok(lines)
    }

    fn read<T: DeserializeOwned>(&self, reply: &str) -> Result<T> {
        let address = self.address;
        let foreign = || anyhow!("what answers at {address} is not Tandem; check http.listen");
        let (head, body) = reply.split_once("\r\n\r\n").ok_or_else(foreign)?;
        let body = if body.is_empty() { "null" } else { body };
        match head.split(' ').nth(1).and_then(|status| status.parse::<u16>().ok()) {
            Some(200..300) => serde_json::from_str(body).map_err(|_| foreign()),
            Some(401) => bail!(
                "the server at {address} refused the token; \
                 use its --config, so that node.data_dir is the same"
            ),
            _ => {
                let problem: Value = serde_json::from_str(body).unwrap_or_default();
                bail!("{}", problem["error"].as_str().ok_or_else(foreign)?)
            }
        }
    }

    pub fn is_listening(&self) -> bool {
        connect(self.address, self.patience).is_ok()
    }

    /// In HTTP/1.0 a reply is never chunked, and ends with the connection.
    fn exchange(&self, stream: TcpStream, method: &str, path: &str) -> io::Result<String> {
        io::read_to_string(self.send(stream, method, path)?.take(MOST_REPLY_BYTES))
    }

    fn send(&self, mut stream: TcpStream, method: &str, path: &str) -> io::Result<TcpStream> {
        stream.set_read_timeout(Some(self.patience))?;
        let request = format!(
            "{method} /api/v1{path} HTTP/1.0\r\nHost: {}\r\nAuthorization: Bearer {}\r\n\r\n",
            self.address,
            self.token.expose()
        );
        stream.write_all(request.as_bytes())?;
        Ok(stream)
    }
}

fn connect(address: SocketAddr, patience: Duration) -> Result<TcpStream> {
    TcpStream::connect_timeout(&address, patience).map_err(|error| {
        anyhow!(
            "no server answers at {address} ({}); start `tandem serve`, or give its --config",
            error.kind()
        )
    })
}
