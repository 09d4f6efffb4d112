package ketama;

/** A file that does not load, a pool whose servers are all down, or a library that is missing. */
public final class KetamaException extends RuntimeException {
    private static final long serialVersionUID = 1;

    public KetamaException(String message) {
        super(message);
    }

    KetamaException(String message, Throwable cause) {
        super(message, cause);
    }
}
