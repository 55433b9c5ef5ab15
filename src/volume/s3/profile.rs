//! A profile: what the two AWS files say under one name.
//!
//! No message quotes a value.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rusty_s3::Credentials;

use super::ini::{self, Section};
use crate::volume::Variables;

const MAX_FILE_BYTES: u64 = 4 << 20;
const DEFAULT: &str = "default";

/// The settings by which the AWS tools get keys from a service or a program.
const INDIRECT: [&str; 5] =
    ["role_arn", "web_identity_token_file", "sso_session", "sso_start_url", "credential_process"];

struct AwsFile {
    path: PathBuf,
    sections: HashMap<String, Section>,
}

pub(super) struct Files {
    credentials: AwsFile,
    config: AwsFile,
}

impl Files {
    pub(super) fn read(variables: &Variables) -> Result<Self, String> {
        let read = |variable: &str, usual: &str, is_optional: bool| {
            let path = variables.path(variables.get(&[variable]).unwrap_or(usual));
            let sections = match read_small_file(variables, &path) {
                Ok(bytes) => ini::parse(&bytes),
                Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => HashMap::new(),
                Err(_) if is_optional => HashMap::new(),
                Err(cause) => return Err(format!("cannot read {}: {cause}", path.display())),
            };
            Ok(AwsFile { path, sections })
        };
        let has_keys = variables.get(&["AWS_ACCESS_KEY_ID"]).is_some();
        // Without the config file, and a server from elsewhere, the data would go to Amazon.
        let has_all = has_keys && endpoint_variable(variables).is_some();
        Ok(Self {
            credentials: read("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials", has_keys)?,
            config: read("AWS_CONFIG_FILE", "~/.aws/config", has_all)?,
        })
    }

    /// A profile other than the default must exist, as otherwise a typing error would send the data to Amazon.
    pub(super) fn profile<'a>(&'a self, name: Option<&'a str>) -> Result<Profile<'a>, String> {
        let name = name.unwrap_or(DEFAULT);
        let long = format!("profile {name}");
        // Each file has its own form of header, and the other's counts where that is missing.
        let credentials = self.credentials.sections.get(name).or(self.credentials.sections.get(&long));
        let config = self.config.sections.get(&long).or(self.config.sections.get(name));
        if name != DEFAULT && credentials.or(config).is_none() {
            return Err(format!(
                "there is no profile {name:?} in {} or {}; check AWS_PROFILE",
                self.credentials.path.display(),
                self.config.path.display()
            ));
        }
        Ok(Profile { name, files: self, credentials, config })
    }
}

pub(super) struct Profile<'a> {
    pub name: &'a str,
    files: &'a Files,
    credentials: Option<&'a Section>,
    config: Option<&'a Section>,
}

impl Profile<'_> {
    pub(super) fn get(&self, key: &str) -> Option<&str> {
        [self.credentials, self.config].into_iter().find_map(|section| section?.get(key)).map(String::as_str)
    }

    pub(super) fn endpoint(&self) -> Result<Option<&str>, String> {
        let config = &self.files.config;
        let services = |name: &str| {
            config.sections.get(&format!("services {name}")).ok_or_else(|| {
                format!("{} lacks the `services` section of the profile {:?}; add it", config.path.display(), self.name)
            })
        };
        let for_s3 = self.get("services").map(services).transpose()?.and_then(|block| block.get("s3.endpoint_url"));
        // `s3.endpoint_url` is the form of a plugin to the AWS tools, which some providers' guides give.
        Ok(for_s3.map(String::as_str).or(self.get("endpoint_url")).or(self.get("s3.endpoint_url")))
    }

    pub(super) fn keys(&self) -> Result<Credentials, String> {
        let name = self.name;
        let in_file = |section: Option<&Section>, file: &AwsFile| {
            let get = |key: &str| section?.get(key).map(String::as_str);
            let token = get("aws_session_token").or(get("aws_security_token"));
            keys(get("aws_access_key_id"), get("aws_secret_access_key"), token).map_err(|OnlyOne| {
                format!(
                    "the profile {name:?} in {} has only one of aws_access_key_id and aws_secret_access_key; give both",
                    file.path.display()
                )
            })
        };
        // In a profile that is its own `source_profile`, the keys are only the means to assume the role. Any other keys
        // beside a role or a sign-on were put there to be used.
        let is_own_source = self.get("role_arn").is_some() && self.get("source_profile") == Some(name);
        if let Some(keys) = in_file(self.credentials, &self.files.credentials)?.filter(|_| !is_own_source) {
            return Ok(keys);
        }
        if let Some(setting) = INDIRECT.into_iter().find(|setting| self.get(setting).is_some()) {
            return Err(format!(
                "the profile {name:?} gets its keys by {setting}, which mendfs does not support; give it plain keys, \
                 or set those that `aws configure export-credentials --format env` prints"
            ));
        }
        in_file(self.config, &self.files.config)?.ok_or_else(|| {
            format!(
                "no S3 keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put aws_access_key_id and \
                 aws_secret_access_key under [{name}] in {} (the role of an instance or a container is not used)",
                self.files.credentials.path.display()
            )
        })
    }
}

pub(super) struct OnlyOne;

pub(super) fn keys(
    id: Option<&str>,
    secret: Option<&str>,
    token: Option<&str>,
) -> Result<Option<Credentials>, OnlyOne> {
    match (id, secret, token) {
        (Some(id), Some(secret), Some(token)) => Ok(Some(Credentials::new_with_token(id, secret, token))),
        (Some(id), Some(secret), None) => Ok(Some(Credentials::new(id, secret))),
        (None, None, _) => Ok(None),
        _ => Err(OnlyOne),
    }
}

pub(super) fn endpoint_variable(variables: &Variables) -> Option<&str> {
    variables.get(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"])
}

/// Whether a path names an open file of whichever process reads it, as `<(...)` does in a shell.
fn is_descriptor(path: &Path) -> bool {
    ["/dev/fd", "/dev/stdin", "/proc/self/fd"].iter().any(|start| path.starts_with(start))
}

pub(super) fn read_small_file(variables: &Variables, path: &Path) -> io::Result<Vec<u8>> {
    /// The bytes that were read from each pipe, which are kept because a pipe gives them only once.
    static PIPED: Mutex<BTreeMap<PathBuf, Vec<u8>>> = Mutex::new(BTreeMap::new());
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_FILE_BYTES).read_to_end(&mut bytes).map(|_| bytes)
    };
    if !is_descriptor(path) {
        return read();
    }
    if !variables.are_own {
        return Err(io::Error::other("the store's daemon cannot reach this command's pipe; give a file"));
    }
    Ok(match PIPED.lock().entry(path.to_owned()) {
        Entry::Occupied(known) => known.get().clone(),
        Entry::Vacant(new) => new.insert(read()?).clone(),
    })
}
