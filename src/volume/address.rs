//! Where a volume is. An address means the same from any working directory, and holds no secret.

use std::fmt;
use std::path::{self, Path, PathBuf};
use std::str::FromStr;

use super::error::VolumeError;
use super::object::check_name;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Address {
    /// An absolute path.
    Folder(PathBuf),
    /// `prefix` has no slash at either end, and may be empty.
    S3 { bucket: String, prefix: String },
}

impl FromStr for Address {
    type Err = VolumeError;

    fn from_str(text: &str) -> Result<Self, VolumeError> {
        // The text is never quoted back: people put keys in URLs.
        let bad = |why: &str| VolumeError::BadAddress(why.to_owned());
        match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("s3") => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                let prefix = prefix.trim_matches('/');
                let plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
                if rest.contains('@') && bucket.contains(['@', ':']) {
                    return Err(bad("keys go in the AWS_* variables, not in the address"));
                }
                if !bucket.starts_with(|c: char| c.is_ascii_alphanumeric()) || !bucket.chars().all(plain) {
                    return Err(bad(
                        "a bucket's name has letters, digits, dots and dashes (a server goes in AWS_ENDPOINT_URL)",
                    ));
                }
                if !prefix.is_empty() && check_name(prefix).is_err() {
                    return Err(bad("the prefix is too long, or has an empty, `.` or `..` part"));
                }
                Ok(Self::S3 { bucket: bucket.to_owned(), prefix: prefix.to_owned() })
            }
            Some((scheme, _)) if !scheme.contains('/') => Err(bad("only s3:// URLs are supported")),
            _ if text.starts_with("s3:") => Err(bad("`s3:` must be followed by two slashes")),
            _ => {
                let root = path::absolute(text).map_err(|cause| bad(&cause.to_string()))?;
                if root.to_str().is_none() {
                    return Err(bad("the folder's full path is not UTF-8"));
                }
                Ok(Self::Folder(root.components().collect()))
            }
        }
    }
}

impl Address {
    pub fn folder(&self) -> Option<&Path> {
        match self {
            Self::Folder(root) => Some(root),
            Self::S3 { .. } => None,
        }
    }

    pub fn is_bucket(&self) -> bool {
        matches!(self, Self::S3 { .. })
    }

    /// Several addresses, for a message.
    pub fn list(addresses: &[Self]) -> String {
        itertools::join(addresses, ", ")
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(root) => root.display().fmt(out),
            Self::S3 { bucket, prefix } if prefix.is_empty() => out.pad(&format!("s3://{bucket}")),
            Self::S3 { bucket, prefix } => out.pad(&format!("s3://{bucket}/{prefix}")),
        }
    }
}

impl TryFrom<String> for Address {
    type Error = VolumeError;

    fn try_from(text: String) -> Result<Self, VolumeError> {
        text.parse()
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_place_has_one_spelling() {
        let here = std::env::current_dir().unwrap();
        for (typed, shown) in [
            ("s3://bucket", "s3://bucket".to_owned()),
            ("S3://bucket/", "s3://bucket".to_owned()),
            ("s3://bucket/a/b c/", "s3://bucket/a/b c".to_owned()),
            ("/mnt//disk/./a/", "/mnt/disk/a".to_owned()),
            ("./disk", format!("{}/disk", here.display())),
        ] {
            let address: Address = typed.parse().unwrap();
            assert_eq!(address.to_string(), shown);
            let json = serde_json::to_string(&address).unwrap();
            assert_eq!(serde_json::from_str::<Address>(&json).unwrap(), address);
        }
    }

    #[test]
    fn a_mistyped_url_is_not_taken_for_a_folder_and_is_not_quoted() {
        for typed in [
            "",
            "s3://",
            "s3:/bucket",
            "s3://../x",
            "s3://b/../x",
            "s3://host:9000/b",
            "s3://key:hush@bucket/x",
            "s3://key:hu/hush@bucket",
            "https://key:hush@host/bucket",
        ] {
            let error = typed.parse::<Address>().unwrap_err().to_string();
            assert!(!error.contains("hush"), "{error}");
        }
    }
}
