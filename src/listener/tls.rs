//! Modbus/TCP Security: certificates on both sides, and a role in the client's.

mod file;
mod key;
mod trust;
mod warnings;

use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use rustls::ServerConfig;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use x509_parser::asn1_rs::{FromDer, Oid, Utf8String};
use x509_parser::parse_x509_certificate;

use crate::config::{Error, TlsFiles};
use file::CertificateFile;
use trust::Trust;

const ROLE: [u64; 9] = [1, 3, 6, 1, 4, 1, 50316, 802, 1];
/// The DER of ecdsa-with-SHA512 (RFC 5758, section 3.2), which ring lacks.
const ECDSA_SHA512: [u8; 10] = [6, 8, 0x2A, 0x86, 0x48, 0xCE, 0x3D, 4, 3, 4];

#[derive(Clone)]
pub struct Tls {
    pub(super) server: Arc<ServerConfig>,
    verifier: Arc<Trust>,
    /// The earliest expiry in each file of certificates.
    pub(super) expiries: Vec<(&'static str, SystemTime)>,
    warnings: Vec<String>,
    /// The one of `warnings` that can explain a failed handshake.
    unusable_keys: Option<String>,
}

#[derive(Default)]
pub struct Identity {
    pub role: Option<String>,
    pub chain: Vec<CertificateDer<'static>>,
}

impl Tls {
    pub fn load(files: &TlsFiles) -> Result<Self, Error> {
        #[allow(
            deprecated,
            reason = "ring has no post-quantum algorithms, but cross-compiles easily"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let chain = CertificateFile::read(&files.certificate)?;
        let client_ca = files.client_ca.as_deref().map(CertificateFile::read).transpose()?;
        let clients = files.client_certificates.as_deref().map(CertificateFile::read_or_empty);
        let (client_ca, clients) = (client_ca.unwrap_or_default(), clients.transpose()?);
        let is_nobody_listed = clients.as_ref().filter(|it| it.all.is_empty()).map(warnings::empty);
        let clients = clients.unwrap_or_default();
        let key = key::load_private(&files.private_key, &chain, &provider)?;
        let verifier = Trust::load(&clients, &client_ca, files.client_crl.as_deref(), &provider)?;
        let verifier = Arc::new(verifier);

        let unusable = |error| {
            let cure =
                "It must be X.509 version 3, come first in the file, and match `private_key`";
            chain.error(format!("the certificate cannot be used: {error}. {cure}"))
        };
        let own = CertifiedKey::new(chain.all.clone(), key);
        own.keys_match().map_err(unusable)?;
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(unusable)?
            .with_client_cert_verifier(verifier.clone())
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(own)));

        let algorithms = &provider.signature_verification_algorithms;
        let unusable_keys = warnings::unusable_keys([&clients, &client_ca], algorithms);
        let mut warnings = warnings::all(&chain, &clients, &client_ca);
        warnings.extend(unusable_keys.clone().into_iter().chain(is_nobody_listed));
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let expiries =
            [("server", chain), ("client_ca", client_ca), ("client_certificates", clients)];
        let expiries = expiries.iter().filter_map(|(which, file)| Some((*which, file.expiry()?)));
        let (server, expiries) = (Arc::new(server), expiries.collect());
        Ok(Self { server, verifier, expiries, warnings, unusable_keys })
    }

    /// What is wrong with certificates that do not keep the listener from working.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Why a handshake failed.
    pub(super) fn explain(&self, error: &io::Error) -> String {
        use rustls::CertificateError::{
            BadSignature, UnsupportedSignatureAlgorithmContext,
            UnsupportedSignatureAlgorithmForPublicKeyContext,
        };
        use rustls::Error::{General, InvalidCertificate, NoCertificatesPresented};
        let why = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(General(why)) => return why.clone(),
            Some(InvalidCertificate(UnsupportedSignatureAlgorithmContext {
                signature_algorithm_id: id,
                ..
            })) => {
                let how = if *id == ECDSA_SHA512 {
                    "ECDSA with SHA-512"
                } else {
                    "an algorithm such as SHA-1"
                };
                format!(
                    "a certificate in its chain is signed by {how}, which rtugate cannot verify. Issue \
                     that again with SHA-256 or SHA-384, or list the client in `client_certificates`"
                )
            }
            // A client whose key fits none of our signature schemes shows no certificate.
            Some(
                NoCertificatesPresented
                | InvalidCertificate(
                    BadSignature | UnsupportedSignatureAlgorithmForPublicKeyContext { .. },
                ),
            ) => error.to_string(),
            _ => return error.to_string(),
        };
        match &self.unusable_keys {
            Some(warning) => format!("{why}. A possible cause: {warning}"),
            None => why,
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
