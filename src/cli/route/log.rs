//! Catches what the script does, logs and gets wrong.

use std::fmt::{Debug, Write};
use std::sync::Arc;

use parking_lot::Mutex;
use tracing::field::Field;
use tracing::subscriber::DefaultGuard;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::routing::STEPS;

/// A script that loops over `req` would fill the screen.
const MOST_LINES: usize = 500;

pub enum Line {
    Step(String),
    Error(String),
}

#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<Vec<Line>>>);

impl Log {
    /// This thread's log goes here for as long as the guard lives.
    pub fn catch(&self) -> DefaultGuard {
        tracing::subscriber::set_default(tracing_subscriber::registry().with(self.clone()))
    }

    pub fn take(&self) -> Vec<Line> {
        std::mem::take(&mut self.0.lock())
    }
}

impl<S: Subscriber> Layer<S> for Log {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let (mut text, about) = (String::new(), event.metadata());
        event.record(&mut |field: &Field, value: &dyn Debug| match field.name() {
            "message" => _ = write!(text, "{value:?}"),
            "call_id" => {}
            _ => _ = write!(text, ": {value:?}"),
        });
        let mut lines = self.0.lock();
        if *about.level() == Level::ERROR {
            lines.push(Line::Error(text));
        } else if (about.target() == STEPS || *about.level() <= Level::INFO)
            && lines.len() < MOST_LINES
        {
            lines.push(Line::Step(text));
        }
    }
}
