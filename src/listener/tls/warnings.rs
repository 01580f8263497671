//! What is wrong with certificates that do not keep a listener from working.

use std::time::SystemTime;

use rustls::crypto::WebPkiSupportedAlgorithms;
use x509_parser::certificate::X509Certificate;
use x509_parser::oid_registry::OID_SIG_ECDSA_WITH_SHA512;

use super::file::{CertificateFile, expiry};
use super::key::{self, VERIFIABLE};
use super::trust::may_issue;

pub fn all(
    chain: &CertificateFile,
    clients: &CertificateFile,
    client_ca: &CertificateFile,
) -> Vec<String> {
    let mut warnings = Vec::new();
    let mut warn = |file: &CertificateFile, about: &X509Certificate<'_>, what: &str| {
        warnings.push(format!("{}: {} {what}", file.path.display(), about.subject()));
    };
    let has_expired = |certificate: &X509Certificate<'_>| expiry(certificate) < SystemTime::now();
    // Nobody verifies a root's own signature.
    for certificate in chain.parsed().filter(|it| it.subject() != it.issuer()) {
        if certificate.signature_algorithm.algorithm == OID_SIG_ECDSA_WITH_SHA512 {
            let what = "is signed by ECDSA with SHA-512, which some clients cannot verify. If \
                        they refuse it, issue it again with SHA-256 or SHA-384";
            warn(chain, &certificate, what);
        }
    }
    const EXPIRED_CLIENT: &str = "has expired, and its holder is refused. Renew it, or remove it";
    for certificate in clients.parsed().filter(has_expired) {
        warn(clients, &certificate, EXPIRED_CLIENT);
    }
    for (der, certificate) in client_ca.all.iter().zip(client_ca.parsed()) {
        let issues = may_issue(der, &certificate);
        if issues && (clients.all.contains(der) || !is_marked_as_authority(&certificate)) {
            let what = "may be a client, and can issue certificates with any role. Move it from \
                        `client_ca` to `client_certificates`. If it is an authority, issue it \
                        again with the key usage keyCertSign, and list it only in `client_ca`";
            warn(client_ca, &certificate, what);
        }
        if has_expired(&certificate) {
            let authority = "is an authority that has expired, but the clients that it issued \
                             are still admitted. Renew it, or remove it from `client_ca`";
            warn(client_ca, &certificate, if issues { authority } else { EXPIRED_CLIENT });
        }
    }
    warnings
}

/// CA:TRUE alone says nothing, since `openssl req -x509` gives it to every certificate.
fn is_marked_as_authority(certificate: &X509Certificate<'_>) -> bool {
    let signs = matches!(certificate.key_usage(), Ok(Some(usage)) if usage.value.key_cert_sign());
    let connects =
        matches!(certificate.extended_key_usage(), Ok(Some(usage)) if usage.value.client_auth);
    // An intermediate's extended usage limits what it issues, and does not describe its holder.
    let is_root = certificate.subject() == certificate.issuer();
    certificate.is_ca() && signs && !(connects && is_root)
}

pub fn empty(clients: &CertificateFile) -> String {
    let file = clients.path.display();
    format!("{file}: it is empty, so `client_certificates` admits nobody. Append a certificate")
}

/// Names the certificates whose keys cannot be used.
pub fn unusable_keys(
    files: [&CertificateFile; 2],
    algorithms: &WebPkiSupportedAlgorithms,
) -> Option<String> {
    let mut findings = Vec::new();
    for file in files {
        for it in file.parsed().filter(|it| !key::is_usable(it.public_key(), algorithms)) {
            let (path, name, kind) =
                (file.path.display(), it.subject(), key::kind(it.public_key()));
            findings
                .push(format!("{path}: the key of {name} is {kind} that rtugate cannot verify"));
        }
    }
    (!findings.is_empty()).then(|| format!("{}. Make a new one: {VERIFIABLE}", findings.join(". ")))
}
