//! Each machine, alone, on a virtual clock.
