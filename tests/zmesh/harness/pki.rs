//! Certificates for tests, made afresh each time.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use tempfile::TempDir;

/// An authority, and one certificate that it has signed.
pub struct Pki(TempDir);

impl Pki {
    pub fn new(host: &str) -> Self {
        let (dir, [own_key, key]) = (TempDir::new().unwrap(), [(); 2].map(|()| KeyPair::generate().unwrap()));
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(DnType::CommonName, format!("authority {}", fastrand::u64(..)));
        let own = authority.self_signed(&own_key).unwrap();
        let signed = CertificateParams::new([host.into()]).unwrap().signed_by(&key, &Issuer::new(authority, own_key));
        Self::write(dir, own.pem(), signed.unwrap().pem(), &key)
    }

    /// A certificate that is its own authority and names no host, as `openssl req -x509` makes. It ends in that year.
    pub fn self_signed(last_year: i32) -> Self {
        let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
        let own = params.self_signed(&key).unwrap();
        Self::write(TempDir::new().unwrap(), own.pem(), own.pem(), &key)
    }

    fn write(dir: TempDir, authority: String, certificate: String, key: &KeyPair) -> Self {
        for (name, text) in [("ca", authority), ("cert", certificate), ("key", key.serialize_pem())] {
            fs::write(dir.path().join(name), text).unwrap();
        }
        Self(dir)
    }

    /// Of `ca`, `cert` or `key`.
    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    /// A server's flags for this certificate, trusting the authority of `trusted`.
    pub fn server_flags(&self, trusted: &Self) -> Vec<String> {
        let files = [("--tls-cert-file", self.path("cert")), ("--tls-key-file", self.path("key"))];
        files
            .into_iter()
            .chain([("--tls-ca-cert-file", trusted.path("ca"))])
            .flat_map(|(flag, path)| [flag.into(), path])
            .collect()
    }

    /// The same for redis-cli and zmesh's tools.
    pub fn client_flags(&self, trusted: &Self) -> Vec<String> {
        let files = [("--cacert", trusted.path("ca")), ("--cert", self.path("cert")), ("--key", self.path("key"))];
        files.into_iter().flat_map(|(flag, path)| [flag.into(), path]).collect()
    }
}
