use proptest::collection::{btree_map, vec};
use proptest::prelude::*;

use super::*;
use crate::authority::{Delta, Privilege, Role, User};
use crate::path::{Name, Pattern};

const PRUNE: ApplyOptions = ApplyOptions {
    prune: true,
    login_method: LoginMethod::Md5,
};
const MD5: &str = "md5 = 'md500112233445566778899aabbccddeeff'";

fn grants() -> impl Strategy<Value = Grants> {
    let scoped: Vec<_> = Privilege::ALL
        .iter()
        .copied()
        .filter(|privilege| !privilege.is_global())
        .collect();
    let grant = (
        "[ab.`*\"'\\\\ \n\u{7f}é]{1,3}",
        vec(proptest::sample::select(scoped), 1..3),
    );
    vec(grant, 0..3).prop_map(|listed| {
        let mut grants = Grants::default();
        for (node, privileges) in listed {
            let pattern = Pattern::new([Name::new(&node).unwrap().into()]).unwrap();
            grants.set(&pattern, privileges.into_iter().collect());
        }
        grants
    })
}

/// Names come from a small set, so that two policies share some.
fn policy() -> impl Strategy<Value = Policy> {
    let name = "abc[a.\"'\\\\#é]";
    let user = (any::<(u64, [u8; 16], bool, u8)>(), grants());
    (btree_map(name, grants(), 0..4), btree_map(name, user, 0..4)).prop_map(|(roles, users)| {
        let mut all = Delta::default();
        for (name, grants) in roles {
            all.put_role(Role {
                name: RoleName::new(&name).unwrap(),
                grants,
            });
        }
        for (name, ((id, md5, watermark, held), grants)) in users {
            let roles = all
                .roles
                .keys()
                .zip(0..)
                .filter(|(_, bit)| held >> bit & 1 == 1);
            let roles = roles.map(|(role, _)| role.clone()).collect();
            let name = UserName::new(&name).unwrap();
            let credential = Credential {
                md5: Some(md5),
                scram: None,
            };
            all.put_user(User {
                id,
                name,
                credential,
                grants,
                roles,
                watermark,
            });
        }
        let mut policy = Policy::default();
        policy.apply(&all);
        policy
    })
}

proptest! {
    #![proptest_config(crate::seeded::cases(200))]

    #[test]
    fn applying_a_backup_to_any_policy_gives_the_one_dumped(mut policy in policy(), wanted in policy()) {
        let file = PolicyFile::parse("file", &dump(&wanted, Some(&[7; 32]))).unwrap();
        let difference = Difference::between(&policy, &[7; 32], &file, PRUNE).unwrap();
        prop_assert_eq!(difference.steps.is_empty(), difference.edit.is_empty());
        prop_assert!(difference.steps.iter().all(|step| !step.contains('\n')));
        policy.apply(&difference.edit.delta);
        prop_assert!(policy.users().eq(wanted.users()) && policy.roles().eq(wanted.roles()));
        let plain = PolicyFile::parse("file", &dump(&policy, None)).unwrap();
        prop_assert!(Difference::between(&policy, &[7; 32], &plain, PRUNE).unwrap().edit.is_empty());
    }
}

fn parse(body: &str) -> Result<PolicyFile> {
    PolicyFile::parse("f", &format!("format = 1\n{body}"))
}

#[test]
fn a_mistake_is_named_with_its_line() {
    let cases = [
        ("[users.bob]", "line 2: invalid user name"),
        (
            "[users.alice]\npassword = 'hunter2'",
            "line 3: unknown field `password`",
        ),
        ("[users.alice]\nmd5 = 'hunter2'", "line 3: md5 must be"),
        ("[users.alice]\nscram = 'hunter2'", "line 3: scram must be"),
        (
            "secret = 'hunter2'",
            "line 2: expected 64 hexadecimal digits",
        ),
        (
            "[users.alice]\nroles = [\n'crew']",
            "line 4: the file has no role crew",
        ),
        (
            "[users.root]\nwatermark = true",
            "line 2: nothing can be granted to root",
        ),
        ("[roles.crew]\ngrants.'a.b' = []", "line 3: "),
        ("[roles.crew]\ngrants.'root.a. b' = []", "line 3: "),
        (
            "[roles.crew]\ngrants.root.a = ['READ_TIMESERIES']",
            "line 3: ",
        ),
        (
            "[roles.crew]\ngrants.'root.a' = ['LIST_USER']",
            "line 3: LIST_USER can be granted on root.** only",
        ),
        (
            "[roles.crew]\ngrants.'root.a' = ['all']",
            "line 3: all can be granted on root.** only",
        ),
        ("[roles.crew]\n[roles.crew]", "line 3: duplicate key"),
        (
            "users.anna.id = '0000000000000001'\nusers.bert.id = '0000000000000001'",
            "line 3: user bert has the id",
        ),
    ];
    for (body, expected) in cases {
        let message = parse(body)
            .err()
            .unwrap_or_else(|| panic!("{body} was accepted"))
            .to_string();
        assert!(
            message.contains(expected) && !message.contains("hunter2"),
            "{body}: {message}"
        );
    }
    let later = PolicyFile::parse("f", "format = 2\nfuture = true")
        .err()
        .unwrap();
    assert_eq!(
        later.message,
        "f has format 2, and this version reads format 1"
    );
}

#[test]
fn two_spellings_of_a_pattern_add_up() {
    let file = parse(
        "[roles.crew.grants]\n'root.a' = ['read_timeseries']\n'ROOT.`a`' = ['SET_STORAGE_GROUP']",
    );
    let dumped = dump(&file.unwrap().contents().unwrap().policy(), None);
    assert!(
        dumped.ends_with("grants.\"root.a\" = [\"CREATE_DATABASE\", \"READ_TIMESERIES\"]\n"),
        "{dumped}"
    );
}

#[test]
fn a_user_who_stays_keeps_their_id_to_themselves() {
    let policy = parse("users.anna.id = '0000000000000001'")
        .unwrap()
        .contents()
        .unwrap()
        .policy();
    let renamed = parse("users.bert.id = '0000000000000001'").unwrap();
    let error = Difference::between(
        &policy,
        &[],
        &renamed,
        ApplyOptions {
            prune: false,
            ..PRUNE
        },
    )
    .err()
    .unwrap();
    assert_eq!(
        error.message,
        "user bert in the file has the id of user anna"
    );
}

#[test]
fn under_scram_no_md5_form_is_taken_in() {
    let file = parse(&format!("[users.anna]\n{MD5}")).unwrap();
    let options = ApplyOptions {
        login_method: LoginMethod::Scram,
        ..PRUNE
    };
    let difference = Difference::between(&Policy::default(), &[], &file, options).unwrap();
    assert_eq!(
        difference.edit.delta.users["anna"]
            .as_ref()
            .unwrap()
            .credential,
        Credential::default()
    );
    assert!(difference.notes[0].starts_with("user anna cannot log in"));
}
