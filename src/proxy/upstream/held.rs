//! The start of an answer's body, read before its head is passed on.

use super::call::{Answer, Piece};

#[derive(Default)]
pub(in crate::proxy) struct Held {
    pub body: Vec<u8>,
    /// Whether that is all of it.
    pub end: bool,
}

impl Held {
    /// Reads until the end, or until it holds more than `limit`. Trailers are dropped.
    pub async fn fill(&mut self, answer: &mut Answer, limit: usize) -> pingora::Result<()> {
        while !self.end && self.body.len() <= limit {
            match answer.read().await? {
                Piece::Body { chunk, end } => {
                    self.body.extend_from_slice(&chunk);
                    self.end = end;
                }
                _ => self.end = true,
            }
        }
        Ok(())
    }
}
