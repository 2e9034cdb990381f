use super::*;

#[test]
fn there_are_31_privileges_in_the_order_of_their_names() {
    assert_eq!(Privilege::ALL.len(), 31);
    assert!(Privilege::ALL.is_sorted_by_key(|privilege| privilege.name()));
    assert_eq!(
        Privilege::ALL
            .iter()
            .filter(|privilege| !privilege.is_global())
            .count(),
        10
    );
    assert_eq!("set_storage_group".parse(), Ok(Privilege::CreateDatabase));
}

#[test]
fn the_manual_names_every_privilege() {
    let manual = include_str!("../../docs/authority.md");
    let words: Vec<_> = manual
        .split(|c: char| !c.is_ascii_uppercase() && c != '_')
        .collect();
    assert_eq!(
        Privilege::ALL
            .iter()
            .find(|privilege| !words.contains(&privilege.name())),
        None
    );
}

#[test]
fn names_and_passwords_count_characters_and_take_no_white_space() {
    for bad in ["abc", "调度员", "ab cd", "abcd\u{3000}", "abc\n"] {
        assert!(
            UserName::new(bad).is_err()
                && RoleName::new(bad).is_err()
                && Password::new(bad).is_err(),
            "{bad:?}"
        );
    }
    assert!(UserName::new("调度员甲").is_ok() && Password::new("密码密码").is_ok());
}

#[test]
fn a_password_is_kept_in_postgresqls_forms() {
    let alice = UserName::new("alice").unwrap();
    let keep = |method| {
        Password::new("pass1")
            .unwrap()
            .credential(&alice, method, [7; 16])
            .unwrap()
    };
    assert_eq!(
        keep(LoginMethod::Md5).md5_text(),
        Some(postgres_protocol::password::md5(b"pass1", "alice"))
    );
    assert_eq!(keep(LoginMethod::Scram).md5, None);
    let scram = postgres_protocol::password::scram_sha_256(b"pass1");
    let theirs = Credential {
        md5: None,
        scram: Some(scram.parse().unwrap()),
    };
    assert!(theirs.is_of("pass1", &alice) && !theirs.is_of("pass2", &alice));
    assert_eq!(theirs.scram.unwrap().to_string(), scram);
}
