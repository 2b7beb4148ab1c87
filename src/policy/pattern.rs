//! The paths that a route stands for.

use std::borrow::Cow;
use std::fmt;

use super::path::segments;

/// Path segments, where `*` or `{name}` is any one segment and a final `**` is the rest, if any.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern {
    /// None is any one segment.
    segments: Vec<Option<String>>,
    /// The named segments, with their positions.
    names: Vec<(String, usize)>,
    open_ended: bool,
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, String> {
        if !text.starts_with('/') {
            return Err(format!("a path starts with a slash, as in \"/{text}\""));
        }
        let mut pattern = Pattern { segments: Vec::new(), names: Vec::new(), open_ended: false };
        for segment in segments(text) {
            let plain = |c: char| c.is_ascii_alphanumeric() || "-._~".contains(c);
            match segment {
                _ if pattern.open_ended => return Err("** stands for the rest, so it must come last".into()),
                "**" => pattern.open_ended = true,
                "*" => pattern.segments.push(None),
                _ if segment.contains('*') => return Err("* stands for a whole segment, not a part of one".into()),
                _ if segment.contains('?') => return Err("patterns never see the query; leave it out".into()),
                _ if segment.starts_with(':') => {
                    return Err(format!("write * in place of {segment}, or {{{}}} to name it", &segment[1..]));
                }
                _ if segment.contains(['{', '}']) => pattern.push_named(segment)?,
                _ if segment.ends_with('.') => return Err("a segment cannot end with a dot".into()),
                // Others have two spellings that backends disagree on. Requests for the encoded
                // one are refused, because it reads differently when decoded.
                _ if segment.chars().all(|c| plain(c) || "@:$+,=!".contains(c)) => {
                    pattern.segments.push(Some(segment.to_owned()));
                }
                _ => return Err(format!("\"{segment}\" has several spellings in a URL; write * in its place")),
            }
        }
        Ok(pattern)
    }

    /// The segments before any `**`. None is any one segment.
    pub fn segments(&self) -> &[Option<String>] {
        &self.segments
    }

    /// Whether it ends with `**`.
    pub fn is_open_ended(&self) -> bool {
        self.open_ended
    }

    /// Which of a matched path's segments is `{name}`, counted from 0.
    pub fn position_of(&self, name: &str) -> Option<usize> {
        self.names.iter().find(|(ours, _)| ours == name).map(|&(_, position)| position)
    }

    /// Whether every path that `other` matches is matched by this too.
    pub fn covers(&self, other: &Pattern) -> bool {
        (self.open_ended || !other.open_ended)
            && self.fits(other.segments.len())
            && self.segments.iter().zip(&other.segments).all(|pair| match pair {
                (None, _) => true,
                (Some(ours), theirs) => theirs.as_ref().is_some_and(|theirs| ours.eq_ignore_ascii_case(theirs)),
            })
    }

    /// Whether some path is matched by both.
    pub fn overlaps(&self, other: &Pattern) -> bool {
        (self.fits(other.segments.len()) || other.fits(self.segments.len()))
            && self.segments.iter().zip(&other.segments).all(|pair| match pair {
                (Some(ours), Some(theirs)) => ours.eq_ignore_ascii_case(theirs),
                _ => true,
            })
    }

    /// Whether the pattern begins with exactly these literal segments.
    pub fn starts_with(&self, prefix: &str) -> bool {
        let mut ours = self.segments.iter();
        segments(prefix).all(|segment| ours.next().is_some_and(|ours| ours.as_deref() == Some(segment)))
    }

    fn push_named(&mut self, segment: &str) -> Result<(), String> {
        let is_name = |name: &&str| {
            !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        let name = segment.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).filter(is_name);
        let name = name.ok_or("a name stands for a whole segment, as in {token}, in letters, digits, - and _")?;
        if self.position_of(name).is_some() {
            return Err(format!("{segment} is there twice; give each segment a name of its own"));
        }
        self.names.push((name.to_owned(), self.segments.len()));
        self.segments.push(None);
        Ok(())
    }

    fn fits(&self, depth: usize) -> bool {
        depth == self.segments.len() || (self.open_ended && depth > self.segments.len())
    }

    /// For a path that has been normalised.
    pub fn matches_path(&self, path: &str) -> bool {
        let mut pairs = self.segments.iter().zip(segments(path));
        self.fits(segments(path).count())
            && pairs.all(|(ours, part)| ours.as_ref().is_none_or(|literal| literal.eq_ignore_ascii_case(part)))
    }

    /// Writes the pattern's own letter case into a path that it matched, so that a backend sees
    /// the judged path whether or not it minds case.
    pub(super) fn respell<'a>(&self, mut path: Cow<'a, str>) -> Cow<'a, str> {
        let mut start = 1;
        for ours in &self.segments {
            let end = path[start..].bytes().position(|byte| byte == b'/').map_or(path.len(), |length| start + length);
            if let Some(literal) = ours.as_deref().filter(|&literal| literal != &path[start..end]) {
                path.to_mut().replace_range(start..end, literal);
            }
            start = (end + 1).min(path.len());
        }
        path
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (position, segment) in self.segments.iter().enumerate() {
            match self.names.iter().find(|&&(_, named)| named == position) {
                Some((name, _)) => write!(f, "/{{{name}}}")?,
                None => write!(f, "/{}", segment.as_deref().unwrap_or("*"))?,
            }
        }
        match (self.open_ended, self.segments.is_empty()) {
            (true, _) => f.write_str("/**"),
            (false, true) => f.write_str("/"),
            (false, false) => Ok(()),
        }
    }
}
