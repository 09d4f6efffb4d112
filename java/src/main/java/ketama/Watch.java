package ketama;

import java.lang.ref.Reference;
import java.nio.file.Path;
import java.time.Duration;
import java.util.Optional;
import java.util.function.LongFunction;

/** A server file that is read again, at most once an interval, by whichever thread asks. It starts no thread. */
public final class Watch implements AutoCloseable {
    private final Handle handle;

    private Watch(long pointer) {
        handle = new Handle(this, Library.made(pointer), Library::ketama_watch_free);
    }

    /** With an interval of one second. */
    public static Watch open(Path file) {
        return open(file, Duration.ofSeconds(1));
    }

    public static Watch open(Path file, Duration interval) {
        if (interval.isNegative()) {
            throw new IllegalArgumentException("the interval is negative");
        }
        Library.load();
        return new Watch(Library.ketama_watch_open(Library.terminated(file), Math.toIntExact(interval.toMillis())));
    }

    private <T> T use(LongFunction<T> call) {
        try {
            return handle.use(call);
        } finally {
            Reference.reachabilityFence(this);
        }
    }

    /** A new Ring of the file's last good content. Keep it until {@link #changes} goes up. */
    public Ring ring() {
        return use(watch -> new Ring(Library.ketama_watch_ring(watch)));
    }

    /** How many times a new content has been taken up. Ask this before the ring, and no change is missed. */
    public long changes() {
        return use(Library::ketama_watch_changes);
    }

    /** Why the last reading failed, if it did. */
    public Optional<String> error() {
        return Optional.ofNullable(use(watch -> Library.text(Library.ketama_watch_error(watch))));
    }

    /** Its rings are not affected. */
    @Override
    public void close() {
        handle.close();
    }
}
