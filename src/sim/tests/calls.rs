//! Call records and media connectivity.
