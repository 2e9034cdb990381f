use proptest::collection::{btree_map, vec};
use proptest::prelude::*;

use super::*;
use crate::authority::{BackendRole, Delta, Privilege, Role, Terms, User};
use crate::path::{Name, Pattern};

const PRUNE: ApplyOptions = ApplyOptions {
    prune: true,
    login_method: LoginMethod::Md5,
    now: End::EARLIEST,
};
const MD5: &str = "md5 = 'md500112233445566778899aabbccddeeff'";

fn end() -> impl Strategy<Value = End> {
    prop_oneof![Just(End::NEVER), (0..1_i64 << 47).prop_map(End::at)]
}

fn attributes() -> impl Strategy<Value = Attributes> {
    let role = proptest::option::of("[a\"'\\\\ é]{1,3}");
    (any::<(bool, Option<u32>)>(), end(), role).prop_map(
        |((login, connection_limit), end, role)| Attributes {
            login,
            end,
            connection_limit,
            backend_role: role.map(|name| BackendRole::new(&name).unwrap()),
        },
    )
}

fn grants() -> impl Strategy<Value = Grants> {
    let scoped: Vec<_> = Privilege::ALL
        .iter()
        .copied()
        .filter(|privilege| !privilege.is_global())
        .collect();
    let grant = (
        "[ab.`*\"'\\\\ \n\u{7f}é]{1,3}",
        vec(proptest::sample::select(scoped), 1..3),
        (any::<bool>(), end()).prop_map(|(grant_option, end)| Terms { grant_option, end }),
    );
    vec(grant, 0..3).prop_map(|listed| {
        let mut grants = Grants::default();
        for (node, privileges, terms) in listed {
            let pattern = Pattern::new([Name::new(&node).unwrap().into()]).unwrap();
            grants.insert(&pattern, privileges.into_iter().collect(), terms);
        }
        grants
    })
}

/// Names come from a small set, so that two policies share some.
fn policy() -> impl Strategy<Value = Policy> {
    let name = "abc[a.\"'\\\\#é]";
    let user = (
        any::<(u64, [u8; 16], bool, u8)>(),
        grants(),
        attributes(),
        end(),
    );
    (btree_map(name, grants(), 0..4), btree_map(name, user, 0..4)).prop_map(|(roles, users)| {
        let mut all = Delta::default();
        for (name, grants) in roles {
            all.put_role(Role {
                name: RoleName::new(&name).unwrap(),
                grants,
            });
        }
        for (name, ((id, md5, watermark, held), grants, attributes, end)) in users {
            let roles = all
                .roles
                .keys()
                .zip(0..)
                .filter(|(_, bit)| held >> bit & 1 == 1);
            let roles = roles.map(|(role, _)| (role.clone(), end)).collect();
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
                attributes,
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
            "line 3: LIST_USER can be granted or revoked on root.** only",
        ),
        (
            "[roles.crew]\ngrants.'root.a' = ['all']",
            "line 3: ALL can be granted or revoked on root.** only",
        ),
        ("[users.root]\nlogin = false", "line 2: of root, only"),
        (
            "[users.anna]\nvalid_until = 2030-01-01",
            "line 3: valid_until must be a time with an offset",
        ),
        (
            "[users.anna]\nbackend_role = 'none'",
            "line 3: no role of PostgreSQL",
        ),
        ("[users.anna]\nconnection_limit = -1", "line 3: "),
        (
            "[users.anna]\ngrants.'root.a' = [{ privilege = 'READ', until = 1 }]",
            "line 3: unknown field `until`",
        ),
        (
            "[users.anna]\ngrants.'root.a' = [{ grant_option = true }]",
            "line 3: expected a name",
        ),
        (
            "[users.anna]\ngrants.'root.**' = [{ privilege = 'LIST_USER', grant_option = true }]",
            "line 3: the grant option is for",
        ),
        (
            "[users.anna]\ngrants.'root.a' = ['READ', { privilege = 'WRITE', grant_option = true }]",
            "line 3: READ_TIMESERIES on root.a is given twice",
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
    let later = PolicyFile::parse("f", "format = 3\nfuture = true")
        .err()
        .unwrap();
    assert_eq!(
        later.message,
        "f has format 3, and this version reads format 2"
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

#[test]
fn what_has_expired_is_left_out_with_a_note() {
    let file = parse(
        "[roles.crew]\ngrants.'root.a' = [{ privilege = 'READ', valid_until = 2001-01-01T00:00:00Z }]\n\
         [users.anna]\nroles = [{ role = 'crew', valid_until = '2001-01-01 01:00+01' }]",
    );
    let options = ApplyOptions {
        now: End::at(978_307_200_000),
        ..PRUNE
    };
    let difference = Difference::between(&Policy::default(), &[], &file.unwrap(), options).unwrap();
    assert_eq!(difference.steps, ["+ role crew", "+ user anna"]);
    assert_eq!(
        difference.notes[..2],
        [
            "role crew: READ_TIMESERIES on root.a has expired, and is left out",
            "user anna: role crew has expired, and is left out"
        ]
    );
}

#[test]
fn a_file_of_format_1_does_not_unlock_a_user() {
    let locked = parse("[users.anna]\nlogin = false\nbackend_role = 'north'");
    let policy = locked.unwrap().contents().unwrap().policy();
    let steps = |format| {
        let file = PolicyFile::parse("f", &format!("format = {format}\n[users.anna]")).unwrap();
        Difference::between(&policy, &[], &file, PRUNE)
            .unwrap()
            .steps
    };
    assert_eq!(steps(1), [""; 0]);
    assert_eq!(
        steps(2),
        ["~ user anna: LOGIN", "~ user anna: BACKEND ROLE DEFAULT"]
    );
}
