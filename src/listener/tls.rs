//! Modbus/TCP Security: certificates on both sides, and a role in the client's.

mod key;
mod trust;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use x509_parser::asn1_rs::{FromDer, Oid, Utf8String};
use x509_parser::parse_x509_certificate;

use crate::config::{self, Error, TlsFiles};
use trust::Trust;

const ROLE: [u64; 9] = [1, 3, 6, 1, 4, 1, 50316, 802, 1];

#[derive(Clone)]
pub struct Tls {
    pub(super) server: Arc<ServerConfig>,
    verifier: Arc<Trust>,
    /// The earliest expiry in each file of certificates.
    pub(super) expiries: [(&'static str, SystemTime); 2],
}

#[derive(Default)]
pub struct Identity {
    pub role: Option<String>,
    pub chain: Vec<CertificateDer<'static>>,
}

impl Tls {
    pub fn load(
        TlsFiles { certificate, private_key, client_ca, client_crl }: &TlsFiles,
    ) -> Result<Self, Error> {
        let (chain, server_expiry) = certificates(certificate)?;
        let (listed, ca_expiry) = certificates(client_ca)?;
        let key = PrivateKeyDer::from_pem_slice(config::read_text(private_key)?.as_bytes())
            .map_err(|_| {
                let cure = "`private_key` must be a PEM file without a passphrase";
                Error::at(private_key.display(), format!("there is no private key in it. {cure}"))
            })?;
        #[allow(
            deprecated,
            reason = "ring has no post-quantum algorithms, but cross-compiles easily"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let verifier = Arc::new(Trust::load(listed, client_ca, client_crl.as_deref(), &provider)?);
        verifier.warning.iter().for_each(|warning| tracing::warn!("{warning}"));
        let server = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder.with_client_cert_verifier(verifier.clone()).with_single_cert(chain, key)
            });
        let server = server.map_err(|error| {
            let cure =
                "It must be X.509 version 3, come first in the file, and match `private_key`";
            Error::at(
                certificate.display(),
                format!("the certificate cannot be used: {error}. {cure}"),
            )
        })?;
        let expiries = [("server", server_expiry), ("client_ca", ca_expiry)];
        Ok(Self { server: Arc::new(server), verifier, expiries })
    }

    /// What is wrong with certificates in `client_ca` that do not keep the others from working.
    pub fn warning(&self) -> Option<&str> {
        self.verifier.warning.as_deref()
    }

    /// Why a handshake failed.
    pub(super) fn explain(&self, error: &io::Error) -> String {
        use rustls::CertificateError::{
            BadSignature, UnsupportedSignatureAlgorithmContext,
            UnsupportedSignatureAlgorithmForPublicKeyContext,
        };
        use rustls::Error::{General, InvalidCertificate, NoCertificatesPresented};
        match (error.get_ref().and_then(|inner| inner.downcast_ref()), self.warning()) {
            (Some(General(why)), _) => why.clone(),
            // A client whose key fits none of our signature schemes shows no certificate.
            (
                Some(
                    NoCertificatesPresented
                    | InvalidCertificate(
                        BadSignature
                        | UnsupportedSignatureAlgorithmContext { .. }
                        | UnsupportedSignatureAlgorithmForPublicKeyContext { .. },
                    ),
                ),
                Some(warning),
            ) => format!("{error}. A possible cause: {warning}"),
            _ => error.to_string(),
        }
    }

    /// Whether a client with this chain is to be trusted now.
    pub(super) fn verify(&self, chain: &[CertificateDer<'_>]) -> Result<(), String> {
        let (own, issuers) = chain.split_first().ok_or("the client has no certificate")?;
        let verified = self.verifier.verify_client_cert(own, issuers, UnixTime::now());
        verified.map(drop).map_err(|error| error.to_string())
    }

    pub(super) fn identify(&self, chain: &[CertificateDer<'static>]) -> Result<Identity, String> {
        self.verify(chain)?;
        Ok(Identity { role: chain.first().and_then(role), chain: chain.to_vec() })
    }
}

/// The standard has one role in a certificate, as a UTF8String. Anything else is no role.
fn role(certificate: &CertificateDer<'_>) -> Option<String> {
    let (_, certificate) = parse_x509_certificate(certificate).ok()?;
    let extension = certificate.get_extension_unique(&Oid::from(&ROLE).ok()?).ok()??;
    let (rest, role) = Utf8String::from_der(extension.value).ok()?;
    rest.is_empty().then(|| role.string())
}

fn certificates(path: &Path) -> Result<(Vec<CertificateDer<'static>>, SystemTime), Error> {
    let text = config::read_text(path)?;
    let all: Vec<_> = CertificateDer::pem_slice_iter(text.as_bytes())
        .collect::<Result<_, _>>()
        .unwrap_or_default();
    let expiry = |der: &CertificateDer<'_>| {
        Some(parse_x509_certificate(der).ok()?.1.validity().not_after.timestamp())
    };
    let earliest = all.iter().map(expiry).min().flatten().ok_or_else(|| {
        let cure = "It must be PEM: `openssl x509 -inform der` converts a binary one";
        Error::at(path.display(), format!("there is no readable certificate in it. {cure}"))
    })?;
    Ok((all, UNIX_EPOCH + Duration::from_secs(earliest.max(0).unsigned_abs())))
}
