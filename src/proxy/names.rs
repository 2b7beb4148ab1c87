//! Header names, in every spelling that some server reads as the same.

use http::HeaderName;

/// A list of names, where one that ends in `-` is a prefix.
pub(super) struct Names {
    names: &'static [&'static str],
    /// For each first byte, a bit for each length that a listed name can have. The last bit stands
    /// for all greater lengths. Most headers are ruled out by this alone.
    lengths: [u64; 256],
}

impl Names {
    pub const fn new(names: &'static [&'static str]) -> Self {
        let (mut lengths, mut index) = ([0; 256], 0);
        while index < names.len() {
            let name = names[index].as_bytes();
            lengths[name[0] as usize] |= if name[name.len() - 1] == b'-' { u64::MAX } else { 1 } << name.len();
            index += 1;
        }
        Self { names, lengths }
    }

    pub fn contains(&self, name: &HeaderName) -> bool {
        let bytes = name.as_str().as_bytes();
        bytes.first().is_some_and(|&first| self.lengths[usize::from(first)] >> bytes.len().min(63) & 1 == 1)
            && self.names.iter().any(|listed| resembles(name, listed))
    }
}

/// Whether `name` is `wanted` to a server that reads `_`, `.` and the like as `-`.
pub(super) fn resembles(name: &HeaderName, wanted: &str) -> bool {
    let (name, wanted) = (name.as_str().as_bytes(), wanted.as_bytes());
    let fits = name.len() == wanted.len() || (name.len() > wanted.len() && wanted.ends_with(b"-"));
    fits && name
        .iter()
        .zip(wanted)
        .all(|(&ours, &theirs)| ours == theirs || (theirs == b'-' && !ours.is_ascii_alphanumeric()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_found_in_any_spelling_and_a_prefix_at_any_length() {
        let names = Names::new(&["x-a", "x-gateway-"]);
        let contains = |name: &str| HeaderName::try_from(name).is_ok_and(|name| names.contains(&name));
        assert!((0..200).all(|length| contains(&format!("x_gateway.{}", "a".repeat(length)))));
        assert_eq!(
            ["x-a", "X_A", "x-ab", "x-b", "y-a", "x-gateway"].map(contains),
            [true, true, false, false, false, false]
        );
    }
}
