//! What the commands that listen, or call workers, share: addresses, secrets, TLS and signals.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};

use futures::{Stream, stream};
use rex_flight::Tls;

use crate::failure::{Failure, note};

pub const ACCESS: &str = "Access";

#[derive(clap::Args)]
pub struct Exposure {
    /// Listen beyond this machine with no authentication
    #[arg(long, help_heading = ACCESS)]
    allow_unauthenticated: bool,

    /// Use TLS, with this PEM certificate chain
    #[arg(long, value_name = "PATH", requires = "tls_key", help_heading = ACCESS)]
    tls_cert: Option<PathBuf>,

    /// The certificate's PEM private key
    #[arg(long, value_name = "PATH", requires = "tls_cert", help_heading = ACCESS)]
    tls_key: Option<PathBuf>,
}

impl Exposure {
    /// Refuses an open door beyond this machine. `remedy` says how to lock it.
    pub fn check(&self, address: SocketAddr, is_open: bool, remedy: &str) -> Result<(), Failure> {
        let is_exposed = !address.ip().to_canonical().is_loopback();
        if is_exposed && is_open && !self.allow_unauthenticated {
            return Err(Failure::Usage(format!(
                "{address} can be reached from other machines, and no authentication is set. Give \
                 {remedy}, or else --allow-unauthenticated"
            )));
        }
        if is_exposed && self.tls_cert.is_none() {
            note("warning: without --tls-cert, passwords and rows cross the network unencrypted");
        }
        Ok(())
    }

    pub fn tls(&self) -> Result<Option<Tls>, Failure> {
        let Some((certificate, key)) = self.tls_cert.as_ref().zip(self.tls_key.as_ref()) else {
            return Ok(None);
        };
        Ok(Some(Tls { certificate: read(certificate)?, key: read(key)? }))
    }
}

pub fn address(text: &str) -> Result<SocketAddr, String> {
    let found = text.to_socket_addrs().map_err(|error| format!("{error}; write HOST:PORT"))?;
    // Clients try IPv4 for `localhost` more often than IPv6.
    found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "the host has no address".to_owned())
}

#[cfg(unix)]
pub fn stop_signals() -> std::io::Result<impl Stream<Item = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let received = |kind| {
        signal(kind).map(|mut signal| stream::poll_fn(move |context| signal.poll_recv(context)))
    };
    Ok(stream::select(received(SignalKind::terminate())?, received(SignalKind::interrupt())?))
}

#[cfg(windows)]
pub fn stop_signals() -> std::io::Result<impl Stream<Item = ()>> {
    let mut signal = tokio::signal::windows::ctrl_c()?;
    Ok(stream::poll_fn(move |context| signal.poll_recv(context)))
}

pub fn read(path: &Path) -> Result<Vec<u8>, Failure> {
    std::fs::read(path)
        .map_err(|error| Failure::Usage(format!("cannot read {}: {error}", path.display())))
}

/// An empty one is a mistake, rather than a way to turn authentication off.
pub fn secret(file: Option<&Path>, variable: &str) -> Result<Option<String>, Failure> {
    let (bytes, source) = match (file, std::env::var_os(variable)) {
        (Some(path), _) => (read(path)?, path.display().to_string()),
        (None, Some(value)) => (value.into_encoded_bytes(), variable.to_owned()),
        (None, None) => return Ok(None),
    };
    let text = String::from_utf8(bytes);
    let text = text.map_err(|_| Failure::Usage(format!("{source} is not UTF-8 text")))?;
    match text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']) {
        "" => Err(Failure::Usage(format!("{source} is empty"))),
        secret => Ok(Some(secret.to_owned())),
    }
}

pub fn token(file: Option<&Path>, variable: &str) -> Result<Option<String>, Failure> {
    let token = secret(file, variable)?;
    if token.as_ref().is_some_and(|token| !token.bytes().all(|byte| byte.is_ascii_graphic())) {
        return Err(Failure::Usage(
            "a token travels in a header, so it must be ASCII without spaces".to_owned(),
        ));
    }
    Ok(token)
}

pub fn cluster_token(file: Option<&Path>) -> Result<Option<String>, Failure> {
    token(file, "REX_CLUSTER_TOKEN")
}
