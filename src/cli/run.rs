//! `rtugate run`

use super::Failure;
use super::settings::Settings;
use crate::service;

pub fn run(settings: &Settings) -> Result<(), Failure> {
    let sources = settings.sources();
    Ok(service::run(sources.load()?, move || sources.load(), drop)?)
}
