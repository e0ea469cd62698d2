//! The masking of secrets, for the fuzz target `small`.

pub fn mask(data: &[u8]) {
    std::hint::black_box(super::mask::masked(data));
}
