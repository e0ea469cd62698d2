//! Handing out precalculated pairs.
