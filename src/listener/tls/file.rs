//! A PEM file of certificates.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use x509_parser::certificate::X509Certificate;
use x509_parser::parse_x509_certificate;

use crate::config::{self, Error};

/// The default stands for a key that is not set.
#[derive(Default)]
pub struct CertificateFile {
    pub path: PathBuf,
    /// Each can be parsed.
    pub all: Vec<CertificateDer<'static>>,
}

impl CertificateFile {
    pub fn read(path: &Path) -> Result<Self, Error> {
        Self::from_pem(path, &config::read_text(path)?)
    }

    /// If a file of comments were a mistake, the reload that shuts out the last client would fail.
    pub fn read_or_empty(path: &Path) -> Result<Self, Error> {
        let text = config::read_text(path)?;
        if text.lines().map(str::trim).all(|line| line.is_empty() || line.starts_with('#')) {
            return Ok(Self { path: path.into(), all: Vec::new() });
        }
        Self::from_pem(path, &text)
    }

    fn from_pem(path: &Path, text: &str) -> Result<Self, Error> {
        let all = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<_, _>>();
        let file = Self { path: path.into(), all: all.unwrap_or_default() };
        if file.all.is_empty() || file.parsed().count() < file.all.len() {
            let cure = "It must be PEM: `openssl x509 -inform der` converts a binary one";
            return Err(file.error(format!("there is no readable certificate in it. {cure}")));
        }
        Ok(file)
    }

    pub fn parsed(&self) -> impl Iterator<Item = X509Certificate<'_>> {
        self.all.iter().filter_map(|der| Some(parse_x509_certificate(der).ok()?.1))
    }

    /// The earliest.
    pub fn expiry(&self) -> Option<SystemTime> {
        self.parsed().map(|certificate| expiry(&certificate)).min()
    }

    pub fn error(&self, message: String) -> Error {
        Error::at(self.path.display(), message)
    }
}

pub fn expiry(certificate: &X509Certificate<'_>) -> SystemTime {
    let seconds = certificate.validity().not_after.timestamp();
    UNIX_EPOCH + Duration::from_secs(seconds.max(0).unsigned_abs())
}
