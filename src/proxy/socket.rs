//! A socket to a client or an upstream. Pingora's own has a 64 KiB buffer, and reads the clock around every wait.

use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::task::{Context, Poll};

use pingora::protocols::{UniqueID, UniqueIDType};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, BufReader, ReadBuf};
use tokio::net::TcpStream;

/// One TLS record. rustls asks for 4 KiB at a time.
const READ_AHEAD: usize = 17 << 10;

#[derive(Debug)]
pub(super) struct Socket(BufReader<TcpStream>);

impl Socket {
    pub fn new(stream: TcpStream) -> Self {
        Self(BufReader::with_capacity(READ_AHEAD, stream))
    }

    /// For a reader with a buffer of its own. Every read passes a buffer of one byte by.
    pub fn unbuffered(stream: TcpStream) -> Self {
        Self(BufReader::with_capacity(1, stream))
    }

    /// The first bytes to arrive, which stay to be read.
    pub async fn peek(&mut self) -> &[u8] {
        self.0.fill_buf().await.unwrap_or_default()
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match slices {
            // `send` is a shorter way through the kernel than `writev`.
            [only] => self.poll_write(context, only),
            _ => Pin::new(&mut self.0).poll_write_vectored(context, slices),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}

impl UniqueID for Socket {
    fn id(&self) -> UniqueIDType {
        self.0.get_ref().as_raw_fd()
    }
}

/// The rest of what Pingora asks of a stream. It copies the digests for every request, and nothing
/// here reads them.
macro_rules! plain_stream {
    ($stream:ty $(, $tls:item)?) => {
        const _: () = {
            use std::sync::Arc;

            use pingora::protocols::*;

            #[async_trait::async_trait]
            impl Shutdown for $stream {
                async fn shutdown(&mut self) {
                    drop(tokio::io::AsyncWriteExt::shutdown(self).await);
                }
            }

            impl GetTimingDigest for $stream {
                fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
                    Vec::new()
                }
            }

            impl GetProxyDigest for $stream {
                fn get_proxy_digest(&self) -> Option<Arc<raw_connect::ProxyDigest>> {
                    None
                }
            }

            impl GetSocketDigest for $stream {
                fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
                    None
                }
            }

            impl Ssl for $stream {
                $($tls)?
            }

            impl Peek for $stream {}
        };
    };
}

pub(super) use plain_stream;

plain_stream!(Socket);
