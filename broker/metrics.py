"""What each process counts. Gauges of stored state are in broker.ops.gauges."""

from prometheus_client import Counter, Histogram

PREFIX = "oadr_broker_"

RECEIVED = Counter(PREFIX + "messages_received", "OpenADR messages read.", ["face", "type"])
ERRORS = Counter(PREFIX + "errors", "Errors sent to or met with a peer, by OpenADR or HTTP code.", ["face", "code"])
REPAIRS = Counter(PREFIX + "repairs", "Repairs that messages needed.", ["face", "repair"])
SIGNATURES_REFUSED = Counter(PREFIX + "signatures_refused", "Messages refused for their signature.", ["face"])
TOKENS = Counter(PREFIX + "tokens", "OpenADR 3 schools' requests for a token.", ["outcome"])
PUSHES = Counter(PREFIX + "pushes", "Deliveries to schools over HTTP push, XMPP and webhooks.", ["outcome"])
READINGS = Counter(PREFIX + "readings", "Readings from schools, by what became of them.", ["outcome"])
REPORTS_SENT = Counter(PREFIX + "reports_sent", "Reports that the utility accepted.", ["kind"])
UNSENT_REFUSALS = Counter(PREFIX + "unsent_refusals", "Events refused with no way to tell the utility.")
EVENTS = Counter(PREFIX + "events", "Event revisions decided, by the answer.", ["program", "opt"])
EVENT_WARNINGS = Counter(PREFIX + "event_warnings", "Warnings on events, such as short notice.", ["program"])
DISPATCHES = Counter(PREFIX + "dispatches", "Dispatches made, modified or cancelled.", ["program", "change"])
NOTICES = Counter(PREFIX + "notices", "Attempts to send notices to people, by how they ended.", ["channel", "outcome"])
JOBS = Counter(PREFIX + "jobs", "Jobs run.", ["kind", "outcome"])
JOB_SECONDS = Histogram(PREFIX + "job_duration_seconds", "How long jobs take.", ["kind"])
DISPATCH_SECONDS = Histogram(
    PREFIX + "dispatch_latency_seconds",
    "From receiving an event until all of its dispatches can be polled.",
    buckets=(0.1, 0.25, 0.5, 1, 2.5, 5, 10, 15, 30, 60),
)
