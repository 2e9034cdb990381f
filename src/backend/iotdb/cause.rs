//! Finds the cause in one of IoTDB's error messages, and tells whether it is an outage. No I/O.
//!
//! IoTDB reports most outages with its catch-all codes, so only the text tells. That text also
//! quotes the client's statement, names and values. An outage is therefore recognized only by how
//! the cause starts.

/// Words that IoTDB puts before a cause as it passes it on. A `#` stands for a number, or for the
/// name of a Java class or method.
const WRAPPERS: [&str; 16] = [
    "org.#: ",
    "org.#-->",
    "java.#: ",
    "net.sf.#: ",
    "An error occurred when executing #():",
    "Error in calling method #, because: ",
    "Error occurred in read process: ",
    "Error occurred while inserting tablets in SELECT INTO: ",
    "Meet error when analyzing the query statement: ",
    "Fetch Schema failed: ",
    "Fetch Schema failed, because ",
    "cannot fetch schema, status is: #, msg is: ",
    "FragmentInstance[#] is failed. ",
    "[DispatchFailed]",
    "Unexpected errors: ",
    " ",
];

/// How the cause of an outage starts.
const OUTAGES: [&str; 25] = [
    // No ConfigNode answers.
    "Fail to connect to any config node",
    "Failed to connect to config node",
    "Failed to connect to ConfigNode ",
    "create template error.",
    "get all template error.",
    "get template info error.",
    // A region has no running DataNode.
    "all replicas for region[",
    "All replicas for region[",
    "All replica cannot be reached",
    "There are no available # RegionGroups",
    "DataNode is not enough",
    "ConfigNode failed to extend Region because there are not enough DataNodes",
    "Failed to get replicaSet of consensus group",
    "cannot fetch schema, status is: 306,",
    // Another DataNode was lost during the statement.
    "Fail to send plan node",
    "Fetch Schema failed. ",
    "can't connect to node ",
    "#, may be caused by DN restarting",
    "Source handle is aborted.",
    "Cannot read. Remote side has closed",
    "Socket is closed by peer",
    "Connection refused",
    "Connection reset",
    "Broken pipe",
    "No route to host",
];

/// What a change to the schema says when one of its steps finds no running DataNode for a region.
const FAILED_STEPS: [&str; 2] = [
    "] because all replicaset of ",
    "] because failed to execute in all replicaset of ",
];

/// `message` without the statement that it repeats, and without the names in back quotes.
///
/// `mark` is what the statement ended with. A client does not know it, and so cannot make its
/// statement seem to end early.
pub fn of(message: &str, mark: &str) -> String {
    let after_statement = || {
        let (_, rest) = message.split_once(mark)?;
        after(rest, "\". # failed. ")
    };
    let cause = after(message, "[#(#)] Exception occurred: # failed. ")
        .or_else(after_statement)
        .unwrap_or(message);
    let mut own = String::new();
    let mut rest = cause;
    while let Some((before, quoted)) = rest.split_once('`')
        && let Some((_, later)) = quoted.split_once('`')
    {
        own.extend([before, "``"]);
        rest = later;
    }
    own + rest
}

/// Whether `cause` says that a part of the cluster cannot be reached.
pub fn is_outage(cause: &str) -> bool {
    let unwrapped = |cause| WRAPPERS.iter().find_map(|words| after(cause, words));
    std::iter::successors(Some(cause), |cause| unwrapped(cause))
        .any(|cause| OUTAGES.iter().any(|words| after(cause, words).is_some()))
}

/// Whether `cause` says that a deletion of series could not reach one of their regions.
pub fn is_stranded_deletion(cause: &str) -> bool {
    cause.starts_with("Delete time") && FAILED_STEPS.iter().any(|words| cause.contains(words))
}

/// What follows in `text` if it starts with `words`.
fn after<'a>(text: &'a str, words: &str) -> Option<&'a str> {
    let is_name = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '$');
    let mut parts = words.split('#');
    let first = text.strip_prefix(parts.next()?)?;
    parts.try_fold(first, |rest, part| {
        rest.trim_start_matches(is_name).strip_prefix(part)
    })
}
