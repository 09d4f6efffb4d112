package ketama.spy;

import java.util.Optional;

/** Which ring a client really uses. */
public final class Status {
    private final String fingerprint;
    private final String problem;

    Status(String fingerprint, String problem) {
        this.fingerprint = fingerprint;
        this.problem = problem;
    }

    /** As {@code ketama check} prints it. */
    public String fingerprint() {
        return fingerprint;
    }

    /** Why a newer file was not taken. */
    public Optional<String> problem() {
        return Optional.ofNullable(problem);
    }
}
