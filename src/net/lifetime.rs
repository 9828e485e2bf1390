//! When a node's certificates end. Links and clients go on until they next connect, so nothing else gives warning.

use std::fmt;
use std::time::{Duration, UNIX_EPOCH};

use rustls::pki_types::CertificateDer;
use x509_cert::der::Decode;
use x509_cert::{Certificate, TbsCertificate};

const DAY: u64 = 86_400;
/// Less than the month at which the usual tools renew a certificate.
const NOTICE: u64 = 14 * DAY;

/// The end of what one setting's file holds.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Lifetime {
    pub setting: String,
    /// In seconds since 1970.
    pub ends: u64,
}

fn parsed(certificates: &[CertificateDer]) -> Vec<TbsCertificate> {
    certificates.iter().filter_map(|der| Some(Certificate::from_der(der).ok()?.tbs_certificate)).collect()
}

fn end(certificate: &TbsCertificate) -> u64 {
    certificate.validity.not_after.to_unix_duration().as_secs()
}

impl Lifetime {
    /// A chain ends with the first of its certificates.
    pub fn of_chain(setting: &str, chain: &[CertificateDer]) -> Option<Self> {
        Some(Self { setting: setting.into(), ends: parsed(chain).iter().map(end).min()? })
    }

    /// A file of authorities may hold old and unrelated ones. It ends with the last that has signed `chain`, or failing
    /// that with the last of all.
    pub fn of_authorities(setting: &str, authorities: &[CertificateDer], chain: &[CertificateDer]) -> Option<Self> {
        let (authorities, chain) = (parsed(authorities), parsed(chain));
        let has_signed = |authority: &&TbsCertificate| chain.iter().any(|signed| signed.issuer == authority.subject);
        let ends = authorities.iter().filter(has_signed).map(end).max().or(authorities.iter().map(end).max())?;
        Some(Self { setting: setting.into(), ends })
    }

    pub fn is_near_end(&self, now: u64) -> bool {
        self.ends < now.saturating_add(NOTICE)
    }

    pub fn has_ended(&self, now: u64) -> bool {
        self.ends < now
    }

    /// A sentence without its full stop.
    pub fn describe(&self, now: u64) -> impl fmt::Display {
        // The formatter knows no year after 9999.
        let date = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(self.ends.min(253_402_300_799)));
        let when = match self.ends.checked_sub(now).map(|left| left / DAY) {
            None => format!("expired at {date}"),
            Some(0) => format!("expires within a day, at {date}"),
            Some(1) => format!("expires in 1 day, at {date}"),
            Some(days) => format!("expires in {days} days, at {date}"),
        };
        format!("the certificate in {} {when}", self.setting)
    }
}
