//! Which client certificates are accepted: those that `client_ca` lists, and those that its
//! authorities have issued, unless `client_crl` revokes them. One of X.509 version 1, which webpki
//! refuses, is accepted only if it is listed.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, RootCertStore, SignatureScheme,
};
use x509_parser::certificate::X509Certificate;
use x509_parser::x509::X509Version;
use x509_parser::{parse_x509_certificate, parse_x509_crl};

use super::key::{is_usable, verify_tls12_signature};
use crate::config::{self, Error};

const UNLISTED_VERSION_1: &str = "its certificate is X.509 version 1: issue it again as version 3, \
    which any extension makes it. Or append it to `client_ca`, if its holder may issue certificates";

/// The issuer's name and the serial number of each revoked certificate.
type Revoked = BTreeSet<(Vec<u8>, Vec<u8>)>;

#[derive(Debug)]
pub struct Trust {
    listed: Vec<CertificateDer<'static>>,
    /// There is none if `client_ca` lists only clients.
    authorities: Option<Arc<dyn ClientCertVerifier>>,
    revoked: Revoked,
    /// They tell a client which of its certificates to show.
    hints: Vec<DistinguishedName>,
    algorithms: WebPkiSupportedAlgorithms,
    /// Names the listed certificates whose keys cannot be used.
    pub warning: Option<String>,
}

impl Trust {
    /// `listed` are the certificates in the file `client_ca`.
    pub fn load(
        listed: Vec<CertificateDer<'static>>,
        client_ca: &Path,
        client_crl: Option<&Path>,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Self, Error> {
        let bad = |error: &dyn std::error::Error| {
            let cure = "`client_ca` must hold the CA's certificate, or the client's own";
            Error::at(client_ca.display(), format!("{error}. {cure}"))
        };
        let parsed = listed.iter().map(|der| parse_x509_certificate(der).map(|(_, parsed)| parsed));
        let parsed: Vec<_> = parsed.collect::<Result<_, _>>().map_err(|error| bad(&error))?;
        let revoked =
            client_crl.map(|path| revoked(path, &parsed)).transpose()?.unwrap_or_default();
        let (mut roots, mut hints) = (RootCertStore::empty(), Vec::new());
        for (der, certificate) in listed.iter().zip(&parsed) {
            // A client that could issue certificates could give itself any role.
            let is_client = super::role(der).is_some()
                || matches!(certificate.basic_constraints(), Ok(Some(basic)) if !basic.value.ca);
            let hint = if is_client { certificate.issuer() } else { certificate.subject() };
            hints.push(hint.as_raw().to_vec().into());
            if !is_client && !revoked.contains(&key(certificate)) {
                roots.add(der.clone()).map_err(|error| bad(&error))?;
            }
        }
        let authorities = (!roots.is_empty()).then(|| {
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()
        });
        let authorities = authorities.transpose().map_err(|error| bad(&error))?;
        let algorithms = provider.signature_verification_algorithms;
        let unusable = parsed.iter().filter(|it| !is_usable(it.public_key(), &algorithms));
        let names: Vec<_> = unusable.map(|it| it.subject().to_string()).collect();
        let warning = (!names.is_empty()).then(|| {
            let (file, names) = (client_ca.display(), names.join(" and of "));
            let cure = "Make a new one: P-256, P-384, Ed25519, or RSA of 2048 to 8192 bits";
            format!("{file}: the key of {names} is of a kind that rtugate cannot verify. {cure}")
        });
        Ok(Self { listed, authorities, revoked, hints, algorithms, warning })
    }
}

fn key(certificate: &X509Certificate<'_>) -> (Vec<u8>, Vec<u8>) {
    (certificate.issuer().as_raw().to_vec(), certificate.serial.to_bytes_be())
}

/// The file is the operator's own, as `client_ca` is, so it needs no signature and does not expire.
/// rustls's own check is not used: it refuses the version 1 lists that `openssl ca` makes by default,
/// reads only an issuer's first list, and shuts out all of an issuer's clients over a wrong one.
fn revoked(path: &Path, listed: &[X509Certificate<'_>]) -> Result<Revoked, Error> {
    let unreadable = || {
        let cure = "`client_crl` must be PEM: `openssl crl -inform der` converts a binary one";
        Error::at(path.display(), format!("it does not hold readable revocation lists. {cure}"))
    };
    let text = config::read_text(path)?;
    let lists = CertificateRevocationListDer::pem_slice_iter(text.as_bytes());
    let lists: Vec<_> = lists.collect::<Result<_, _>>().map_err(|_| unreadable())?;
    if lists.is_empty() {
        return Err(unreadable());
    }
    let mut revoked = Revoked::new();
    for der in &lists {
        let (_, list) = parse_x509_crl(der).map_err(|_| unreadable())?;
        let issuer = list.issuer();
        let mut known = listed.iter().flat_map(|known| [known.subject(), known.issuer()]);
        // Otherwise the wrong file would silently revoke nobody.
        if !known.any(|name| name.as_raw() == issuer.as_raw()) {
            let cure = "Use the list of the clients' CA, or add this issuer to `client_ca`";
            let why = format!("it has a list from \"{issuer}\", who is not in `client_ca`. {cure}");
            return Err(Error::at(path.display(), why));
        }
        let serials = list.iter_revoked_certificates().map(|entry| entry.serial().to_bytes_be());
        revoked.extend(serials.map(|serial| (issuer.as_raw().to_vec(), serial)));
    }
    Ok(revoked)
}

/// What is left to check of a certificate that is itself listed. It may well say that it is a CA's,
/// as OpenSSL's self-signed ones do, for which a check of its chain would refuse it.
fn check_listed(certificate: &X509Certificate<'_>, now: UnixTime) -> Result<(), CertificateError> {
    let (validity, now) = (certificate.validity(), now.as_secs() as i64);
    let usage = certificate.extended_key_usage().map_err(|_| CertificateError::BadEncoding)?;
    if now < validity.not_before.timestamp() {
        Err(CertificateError::NotValidYet)
    } else if now > validity.not_after.timestamp() {
        Err(CertificateError::Expired)
    } else if usage.is_some_and(|usage| !usage.value.client_auth) {
        Err(CertificateError::InvalidPurpose)
    } else {
        Ok(())
    }
}

impl ClientCertVerifier for Trust {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.hints
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        let is_listed = self.listed.iter().any(|listed| listed == own);
        if !is_listed {
            if version_1(own).is_some() {
                return Err(rustls::Error::General(UNLISTED_VERSION_1.to_owned()));
            }
            let authorities = self.authorities.as_ref().ok_or(CertificateError::UnknownIssuer)?;
            authorities.verify_client_cert(own, issuers, now)?;
        }
        for der in [own].into_iter().chain(issuers).filter(|_| !self.revoked.is_empty()) {
            if self.revoked.contains(&key(&parse(der)?)) {
                return Err(CertificateError::Revoked.into());
            }
        }
        if is_listed {
            check_listed(&parse(own)?, now)?;
        }
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        match version_1(own) {
            Some(own) => {
                verify_tls12_signature(message, own.public_key(), signature, &self.algorithms)
            }
            None => crypto::verify_tls12_signature(message, own, signature, &self.algorithms),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        match version_1(own) {
            Some(own) => {
                let key = own.public_key().raw.into();
                crypto::verify_tls13_signature_with_raw_key(
                    message,
                    &key,
                    signature,
                    &self.algorithms,
                )
            }
            None => crypto::verify_tls13_signature(message, own, signature, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn parse<'a>(der: &'a CertificateDer<'_>) -> Result<X509Certificate<'a>, CertificateError> {
    parse_x509_certificate(der).map(|(_, parsed)| parsed).map_err(|_| CertificateError::BadEncoding)
}

fn version_1<'a>(der: &'a CertificateDer<'_>) -> Option<X509Certificate<'a>> {
    parse(der).ok().filter(|parsed| parsed.version() == X509Version::V1)
}
