//! Wires the parts together: start, reload and stop.

mod federation;
