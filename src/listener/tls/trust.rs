//! Which client certificates are accepted: those that `client_certificates` or `client_ca` lists,
//! and those that the authorities in `client_ca` have issued, unless `client_crl` revokes them. One
//! of X.509 version 1, which webpki refuses, is accepted only if it is listed.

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

use super::file::CertificateFile;
use super::key::{VERIFIABLE, is_usable, kind, verify_tls12_signature};
use crate::config::{self, Error};

const UNLISTED_VERSION_1: &str = "its certificate is X.509 version 1: issue it again as version 3, \
    which any extension makes it. Or append it to `client_certificates`";
/// A handshake has 65535 bytes for its extensions, of which the hints are one.
const MOST_HINT_BYTES: usize = 60_000;

/// The issuer's name and the serial number of each revoked certificate.
type Revoked = BTreeSet<(Vec<u8>, Vec<u8>)>;

#[derive(Debug)]
pub struct Trust {
    listed: Vec<CertificateDer<'static>>,
    /// There is none unless `client_ca` lists an authority.
    authorities: Option<Arc<dyn ClientCertVerifier>>,
    revoked: Revoked,
    /// They tell a client which of its certificates to show.
    hints: Vec<DistinguishedName>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Trust {
    pub fn load(
        clients: &CertificateFile,
        client_ca: &CertificateFile,
        client_crl: Option<&Path>,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Self, Error> {
        let bad = |error: &dyn std::error::Error| {
            client_ca.error(format!("{error}. `client_ca` must hold the CA's certificate"))
        };
        let parsed: Vec<_> = clients.parsed().chain(client_ca.parsed()).collect();
        let revoked =
            client_crl.map(|path| revoked(path, &parsed)).transpose()?.unwrap_or_default();
        let mut roots = RootCertStore::empty();
        let mut hints: Vec<_> = clients.parsed().map(|it| it.issuer().as_raw().to_vec()).collect();
        for (der, certificate) in client_ca.all.iter().zip(client_ca.parsed()) {
            let issues = may_issue(der, &certificate);
            let hint = if issues { certificate.subject() } else { certificate.issuer() };
            hints.push(hint.as_raw().to_vec());
            if issues && !revoked.contains(&key(&certificate)) {
                roots.add(der.clone()).map_err(|error| bad(&error))?;
            }
        }
        // With no hints, a client shows whichever certificate it has.
        if hints.iter().map(|name| 2 + name.len()).sum::<usize>() > MOST_HINT_BYTES {
            hints.clear();
        }
        let authorities = (!roots.is_empty()).then(|| {
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()
        });
        Ok(Self {
            listed: [&clients.all[..], &client_ca.all].concat(),
            authorities: authorities.transpose().map_err(|error| bad(&error))?,
            revoked,
            hints: hints.into_iter().map(Into::into).collect(),
            algorithms: provider.signature_verification_algorithms,
        })
    }

    /// Says what is wrong with a key, where ring would only say that its signature is bad.
    fn check_key(&self, der: &CertificateDer<'_>, whose: &str) -> Result<(), rustls::Error> {
        let Some(certificate) =
            parse(der).ok().filter(|it| !is_usable(it.public_key(), &self.algorithms))
        else {
            return Ok(());
        };
        let kind = kind(certificate.public_key());
        Err(rustls::Error::General(format!(
            "{whose} key is {kind} that rtugate cannot verify. Make a new one: {VERIFIABLE}"
        )))
    }
}

/// Whether a certificate in `client_ca` vouches for others. One with a role or CA:FALSE is plainly
/// a client's, and a client that could issue certificates could give itself any role.
pub fn may_issue(der: &CertificateDer<'_>, certificate: &X509Certificate<'_>) -> bool {
    super::role(der).is_none()
        && !matches!(certificate.basic_constraints(), Ok(Some(basic)) if !basic.value.ca)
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
            let why = format!(
                "it has a list from \"{issuer}\", who is not in `client_ca` and issued nothing in `client_certificates`. {cure}"
            );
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
        self.check_key(own, "its")?;
        let is_listed = self.listed.iter().any(|listed| listed == own);
        if !is_listed {
            if version_1(own).is_some() {
                return Err(rustls::Error::General(UNLISTED_VERSION_1.to_owned()));
            }
            let authorities = self.authorities.as_ref().ok_or(CertificateError::UnknownIssuer)?;
            if let Err(error) = authorities.verify_client_cert(own, issuers, now) {
                issuers.iter().try_for_each(|issuer| self.check_key(issuer, "an issuer's"))?;
                return Err(error);
            }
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
