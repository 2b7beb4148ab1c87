//! Reading a request's body whole, for the account API and for signing writes.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use pingora::time::timeout;

use super::head::declared_length;
use super::session::ServerSession;
use crate::model::{Code, Refusal};

/// `patience` bounds the whole body, so that trickling it holds no memory for long.
pub(super) async fn read(session: &mut ServerSession, limit: u64, patience: Duration) -> Result<Bytes, Refusal> {
    if session.is_body_done() {
        return Ok(Bytes::new());
    }
    check_length(session, limit)?;
    let reading = async {
        session.invite().await.map_err(|_| cut_short())?;
        let mut body = BytesMut::new();
        while let Some(chunk) = session.read_request_body().await.map_err(|_| cut_short())? {
            if (body.len() + chunk.len()) as u64 > limit {
                return Err(Refusal::too_large(limit));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body.freeze())
    };
    timeout(patience, reading).await.map_err(|_| Code::RequestTimeout)?
}

/// Refuses a body that announces its excess, before any of it is read.
pub(super) fn check_length(session: &ServerSession, limit: u64) -> Result<(), Refusal> {
    match declared_length(&session.req_header().headers) {
        Some(length) if length > limit => Err(Refusal::too_large(limit)),
        _ => Ok(()),
    }
}

pub(super) fn cut_short() -> Refusal {
    Code::BadRequest.because("The body is cut short or its chunks are malformed.")
}
