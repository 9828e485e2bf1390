//! TLS settings for rustls, from PEM files. Every error names the file.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, RootCertStore, ServerConfig, SupportedProtocolVersion};

use super::lifetime::Lifetime;
use super::trust::{Trust, Verifier};
use crate::config::{ClientAuth, Config};

const MAX_FILE_BYTES: u64 = 4 << 20;
/// The first byte of what a TLS server answers to anything but TLS.
pub const ALERT: u8 = 21;

/// What a node uses. Each is there if its settings ask for it.
#[derive(Clone, Default)]
pub struct Tls {
    pub server: Option<Arc<ServerConfig>>,
    /// For dialling peers.
    pub client: Option<Arc<ClientConfig>>,
    pub lifetimes: Vec<Lifetime>,
}

impl Tls {
    pub fn load(config: &Config) -> Result<Self, String> {
        let server = (config.tls_port != 0).then(|| server(config)).transpose()?;
        let client = config.tls_replication.then(|| dialler(config)).transpose()?;
        let is_used = server.is_some() || client.is_some();
        Ok(Self { server, client, lifetimes: if is_used { lifetimes(config) } else { Vec::new() } })
    }
}

fn lifetimes(config: &Config) -> Vec<Lifetime> {
    let read = |path: &Option<PathBuf>| path.as_deref().and_then(|path| certificates(path).ok()).unwrap_or_default();
    let client = if config.tls_replication { read(&config.tls_client_cert_file) } else { Vec::new() };
    let lifetimes = [
        Lifetime::of_chain("tls-cert-file", &read(&config.tls_cert_file)),
        Lifetime::of_chain("tls-client-cert-file", &client),
        Lifetime::of_authorities("tls-ca-cert-file", &read(&config.tls_ca_cert_file), &read(&config.tls_cert_file)),
    ];
    lifetimes.into_iter().flatten().collect()
}

/// A certificate chain, and its private key.
pub type Files<'a> = (&'a Path, &'a Path);

fn server(config: &Config) -> Result<Arc<ServerConfig>, String> {
    let files = config.tls_cert_file.as_deref().zip(config.tls_key_file.as_deref());
    let files = files.ok_or("tls-port needs tls-cert-file and tls-key-file")?;
    let builder = ServerConfig::builder_with_provider(provider()).with_protocol_versions(&versions(config));
    let builder = builder.map_err(|error| error.to_string())?;
    // A peer must show a certificate even where clients need not, so one is asked for.
    let builder = if config.tls_auth_clients == ClientAuth::No && !config.tls_replication {
        builder.with_no_client_auth()
    } else {
        let verifier = WebPkiClientVerifier::builder_with_provider(authorities(config)?.into(), provider());
        let is_required = config.tls_auth_clients == ClientAuth::Yes;
        let verifier = if is_required { verifier } else { verifier.allow_unauthenticated() };
        builder.with_client_cert_verifier(verifier.build().map_err(|error| error.to_string())?)
    };
    let built = builder.with_single_cert(certificates(files.0)?, key(files.1)?);
    built.map(Arc::new).map_err(|error| unusable(files, &error))
}

fn dialler(config: &Config) -> Result<Arc<ClientConfig>, String> {
    let files = match (&config.tls_client_cert_file, &config.tls_client_key_file) {
        (None, None) => config.tls_cert_file.as_deref().zip(config.tls_key_file.as_deref()),
        (certificate, key) => certificate.as_deref().zip(key.as_deref()),
    };
    let needs = "tls-replication needs tls-cert-file and tls-key-file, or tls-client-cert-file and tls-client-key-file";
    client(&versions(config), authorities(config)?, Some(files.ok_or(needs)?)).map(Arc::new)
}

/// How a tool checks a server's certificate.
pub enum Check<'a> {
    /// By the system's authorities.
    System,
    /// It must be in this file, or be signed by one that is.
    File(&'a Path),
    None,
}

/// For the command line's tools.
pub fn for_tool(check: Check, files: Option<Files>) -> Result<Arc<ClientConfig>, String> {
    let mut authorities = RootCertStore::empty();
    let trust = match check {
        Check::System => {
            authorities.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            Trust::Only { authorities, given: Vec::new() }
        }
        Check::File(path) => {
            let given = certificates(path)?;
            authorities.add_parsable_certificates(given.clone());
            Trust::Only { authorities, given }
        }
        Check::None => Trust::Anyone,
    };
    let verifier = Verifier { trust, algorithms: provider().signature_verification_algorithms };
    let mut config = client(rustls::DEFAULT_VERSIONS, RootCertStore::empty(), files)?;
    config.dangerous().set_certificate_verifier(Arc::new(verifier));
    Ok(config.into())
}

fn client(
    versions: &[&'static SupportedProtocolVersion],
    roots: RootCertStore,
    files: Option<Files>,
) -> Result<ClientConfig, String> {
    let builder = ClientConfig::builder_with_provider(provider()).with_protocol_versions(versions);
    let builder = builder.map_err(|error| error.to_string())?.with_root_certificates(roots);
    let Some(files) = files else { return Ok(builder.with_no_client_auth()) };
    let built = builder.with_client_auth_cert(certificates(files.0)?, key(files.1)?);
    built.map_err(|error| unusable(files, &error))
}

/// The name that the other end's certificate must have.
pub fn name(host: &str) -> io::Result<ServerName<'static>> {
    ServerName::try_from(host.to_owned()).map_err(io::Error::other)
}

/// Puts a TLS error in words that say what to do. Other errors stay as they are.
pub fn explain(error: io::Error) -> io::Error {
    use rustls::AlertDescription as Alert;
    use rustls::CertificateError as Certificate;
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage, NoCertificatesPresented};

    let advice = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        // A node that stops sends no close_notify. Frames and replies show by themselves whether they are whole.
        None if error.kind() == io::ErrorKind::UnexpectedEof => {
            return io::Error::new(error.kind(), "it closed the connection");
        }
        Some(InvalidMessage(_)) => "the other end does not speak TLS there; use TLS at both ends or at neither",
        Some(InvalidCertificate(Certificate::UnknownIssuer | Certificate::BadSignature)) => {
            "its certificate is from another authority than that of tls-ca-cert-file"
        }
        Some(AlertReceived(Alert::UnknownCA | Alert::DecryptError)) => {
            "the other end does not trust the authority of this end's certificate"
        }
        Some(InvalidCertificate(Certificate::NotValidForName | Certificate::NotValidForNameContext { .. })) => {
            "its certificate must list what is dialled in subjectAltName, as DNS:name or as IP:address"
        }
        Some(InvalidCertificate(Certificate::Other(_))) => {
            "it must show an X.509 v3 certificate of its own, and not the authority's"
        }
        Some(AlertReceived(Alert::CertificateRequired)) => "the server wants a certificate; give --cert and --key",
        Some(NoCertificatesPresented) => "it showed no certificate, which tls-auth-clients asks for",
        _ => return error,
    };
    io::Error::new(error.kind(), format!("{advice} ({error})"))
}

/// The same for a tool: names the flag that helps with a failed handshake. `prefix` is that of this server's flags.
pub fn explain_with_flags(error: io::Error, prefix: &str) -> io::Error {
    use rustls::CertificateError::*;

    let Some(rustls::Error::InvalidCertificate(fault)) = error.get_ref().and_then(|inner| inner.downcast_ref()) else {
        return explain(error);
    };
    let advice = match fault {
        NotValidForName | NotValidForNameContext { .. } => format!(
            "its certificate is not for that name; give one from its subjectAltName with --{prefix}sni, or the \
             certificate itself with --{prefix}cacert"
        ),
        UnknownIssuer | BadSignature => {
            format!("its certificate is from another authority; give that authority's with --{prefix}cacert")
        }
        Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. } => {
            "its certificate is not valid at this time; renew it".into()
        }
        _ => format!("its certificate may be self-signed, or X.509 v1; give that very one with --{prefix}cacert"),
    };
    io::Error::new(error.kind(), format!("{advice}, or skip the check with --{prefix}insecure ({error})"))
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in seconds with only a C compiler")]
fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

fn versions(config: &Config) -> Vec<&'static SupportedProtocolVersion> {
    [&TLS12, &TLS13]
        .into_iter()
        .zip(config.tls_protocols)
        .filter_map(|(version, is_on)| is_on.then_some(version))
        .collect()
}

fn authorities(config: &Config) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = &config.tls_ca_cert_file {
        roots.add_parsable_certificates(certificates(path)?);
    }
    if let Some(dir) = &config.tls_ca_cert_dir {
        let entries = dir.read_dir().map_err(|error| format!("cannot read {}: {error}", dir.display()))?;
        let paths: Vec<PathBuf> = entries.flatten().map(|entry| entry.path()).collect();
        roots.add_parsable_certificates(paths.iter().filter_map(|path| certificates(path).ok()).flatten());
    }
    if roots.is_empty() {
        let advice = "set tls-ca-cert-file or tls-ca-cert-dir, or else tls-auth-clients no and tls-replication no";
        return Err(format!("there is no authority by which to verify certificates; {advice}"));
    }
    Ok(roots)
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    let bytes = path.metadata().and_then(|found| match found.is_file() && found.len() <= MAX_FILE_BYTES {
        true => std::fs::read(path),
        false => Err(io::Error::other("it is not a file of at most 4 MB")),
    });
    let bytes = bytes.map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let found = CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|found| !found.is_empty()).ok_or(format!("{} holds no certificate in PEM form", path.display()))
}

fn key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_slice(&read(path)?)
        .map_err(|_| format!("{} holds no unencrypted private key in PEM form", path.display()))
}

fn unusable((certificate, key): Files, error: &rustls::Error) -> String {
    let (certificate, key) = (certificate.display(), key.display());
    format!("cannot use {certificate} with {key}: {error}; they must be an X.509 v3 certificate and its key")
}
