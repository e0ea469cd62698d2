//! The stored form of a binding, for the fuzz target `small`.

use super::codec::{decode, encode};
use crate::location::BindingKey;

/// Whatever can be read is written so that it reads the same.
pub fn row(data: &[u8]) {
    let (node, key) = ("a".parse().expect("a valid name"), BindingKey(1));
    if let Some((binding, marks)) = decode(node, key, data) {
        assert_eq!(decode(node, key, &encode(node, &binding, &marks)), Some((binding, marks)));
    }
}
