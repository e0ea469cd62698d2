//! A SIP load generator that plays both ends of each call, so that it can time the proxy between.
//!
//! `benches/versus.py` and its neighbours run it. It prints one JSON object.

mod link;
mod phones;
mod text;

use std::cell::RefCell;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

use clap::{Parser, ValueEnum};

use self::phones::Phones;

#[derive(Parser)]
struct Options {
    work: Work,
    /// Phases as RATExSECONDS.
    #[arg(required = true, value_parser = phase)]
    phases: Vec<(u64, u64)>,
    #[arg(long, default_value = "127.0.0.1:5060")]
    server: SocketAddr,
    #[arg(long, default_value = "udp", value_parser = ["udp", "tcp", "tls"])]
    transport: String,
    /// The authority of the server's certificate.
    #[arg(long)]
    ca: Option<PathBuf>,
    /// Sockets for callers, and as many again for callees.
    #[arg(long, default_value_t = 16)]
    sources: usize,
    /// They are `u0`, `u1` and so on.
    #[arg(long, default_value_t = 1000)]
    users: usize,
    #[arg(long)]
    password: String,
    /// Have some calls rejected, cancelled, or never answered.
    #[arg(long)]
    mixed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Work {
    Calls,
    Registrations,
}

fn phase(text: &str) -> Result<(u64, u64), String> {
    let numbers = text
        .split_once('x')
        .and_then(|(rate, seconds)| rate.parse().ok().zip(seconds.parse().ok()));
    numbers.ok_or_else(|| "write it like 2000x60".into())
}

fn main() -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    tokio::task::LocalSet::new().block_on(&runtime, run(Options::parse()))
}

async fn run(options: Options) -> anyhow::Result<()> {
    let phones = Rc::new(RefCell::new(Phones::new(&options)));
    for index in 0..2 * options.sources {
        let hearer = phones.clone();
        let link =
            link::open(&options, index, move |message| hearer.borrow_mut().hear(index, message))
                .await?;
        phones.borrow_mut().links.push(link);
    }
    if options.work == Work::Calls {
        let failed =
            offer(&phones, Work::Registrations, &[(options.users as u64, 1)]).await["failed"]
                .clone();
        anyhow::ensure!(failed == 0, "{failed} callees could not register");
    }
    // The line lets whoever measures the server leave the set-up out.
    println!("begin");
    println!("{}", offer(&phones, options.work, &options.phases).await);
    Ok(())
}

async fn offer(phones: &RefCell<Phones>, work: Work, phases: &[(u64, u64)]) -> serde_json::Value {
    let tick = || tokio::time::sleep(Duration::from_micros(1));
    phones.borrow_mut().begin();
    for &(rate, seconds) in phases {
        let (start, mut begun) = (Instant::now(), 0);
        while begun < rate * seconds {
            let due = (start.elapsed().as_micros() as u64 * rate / 1_000_000).min(rate * seconds);
            (begun..due).for_each(|_| phones.borrow_mut().start(work));
            begun = due;
            phones.borrow_mut().run_timers();
            tick().await;
        }
    }
    while phones.borrow_mut().run_timers() {
        tick().await;
    }
    phones.borrow_mut().report()
}
