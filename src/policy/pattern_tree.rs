//! Many patterns as one tree of segments, so that finding the first match does not try them all.

use std::cmp::Ordering;

use super::pattern::Pattern;

/// Patterns are known by their positions in the list that it was made from.
#[derive(Debug, Default)]
pub struct PatternTree {
    /// The earliest pattern at or below this node.
    earliest: usize,
    /// The patterns that end here, and those that end here with `**`. Both ascend.
    exact: Vec<usize>,
    open_ended: Vec<usize>,
    /// In lower case, sorted as [`compare`] says.
    literals: Vec<(Box<[u8]>, PatternTree)>,
    any: Option<Box<PatternTree>>,
}

impl PatternTree {
    pub fn new<'a>(patterns: impl IntoIterator<Item = &'a Pattern>) -> Self {
        let mut root = Self::default();
        for (position, pattern) in patterns.into_iter().enumerate() {
            let end =
                pattern.segments().iter().fold(&mut root, |node, segment| node.child(segment.as_deref(), position));
            if pattern.is_open_ended() { &mut end.open_ended } else { &mut end.exact }.push(position);
        }
        root
    }

    /// The earliest pattern that matches these segments and that `accepts` takes.
    pub fn first(&self, segments: &[&[u8]], accepts: impl Fn(usize) -> bool) -> Option<usize> {
        let mut best = usize::MAX;
        self.search(segments, &accepts, &mut best);
        (best != usize::MAX).then_some(best)
    }

    /// Visits no node twice, and none that holds only patterns after `best`.
    fn search(&self, segments: &[&[u8]], accepts: &impl Fn(usize) -> bool, best: &mut usize) {
        if self.earliest >= *best {
            return;
        }
        let improve = |patterns: &[usize], best: &mut usize| {
            let earlier = patterns.iter().copied().take_while(|position| position < best).find(|&it| accepts(it));
            *best = earlier.unwrap_or(*best);
        };
        improve(&self.open_ended, best);
        let Some((segment, rest)) = segments.split_first() else { return improve(&self.exact, best) };
        if let Ok(found) = self.place_of(segment) {
            self.literals[found].1.search(rest, accepts, best);
        }
        if let Some(any) = &self.any {
            any.search(rest, accepts, best);
        }
    }

    fn child(&mut self, segment: Option<&str>, position: usize) -> &mut Self {
        let new = || Self { earliest: position, ..Self::default() };
        let Some(literal) = segment.map(str::as_bytes) else { return self.any.get_or_insert_with(|| Box::new(new())) };
        let place = self.place_of(literal).unwrap_or_else(|place| {
            self.literals.insert(place, (literal.to_ascii_lowercase().into(), new()));
            place
        });
        &mut self.literals[place].1
    }

    fn place_of(&self, segment: &[u8]) -> Result<usize, usize> {
        self.literals.binary_search_by(|(literal, _)| compare(literal, segment))
    }
}

/// By length first, which settles most comparisons. Letter case does not count.
fn compare(lower: &[u8], segment: &[u8]) -> Ordering {
    let folded = segment.iter().map(u8::to_ascii_lowercase);
    lower.len().cmp(&segment.len()).then_with(|| lower.iter().copied().cmp(folded))
}
