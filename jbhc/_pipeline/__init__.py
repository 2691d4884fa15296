"""From a scan to a `Result`: prepare it, run a method, and assess what comes back."""
