package ketama.spy;

import java.io.IOException;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.locks.ReentrantLock;
import ketama.KetamaException;
import net.spy.memcached.ConnectionFactory;
import net.spy.memcached.MemcachedClient;

/** The current client of a server file. A client's nodes are fixed, so a new server needs a new one. */
public final class ClientHolder implements AutoCloseable {
    /** For which a caller may still start operations on a client that it was given. */
    private static final long GRACE_SECONDS = 5;
    private static final long RETRY_NANOS = 1_000_000_000;

    private final Path file;
    private final ConnectionFactory settings;
    private final ReentrantLock building = new ReentrantLock();
    private final List<MemcachedClient> retiring = new ArrayList<>();
    private volatile MemcachedClient client;
    private volatile String failure;
    private volatile boolean isClosed;
    private long triedAt = System.nanoTime() - RETRY_NANOS;

    ClientHolder(Path file, ConnectionFactory settings) throws IOException {
        this.file = file;
        this.settings = settings;
        client = build();
    }

    /** The clients share the settings' executor, which must outlive all but the last. */
    private MemcachedClient build() throws IOException {
        return Clients.connect(new FollowedFile(file, false), settings, () -> isClosed);
    }

    /** Ask for it for each piece of work, and do not keep it. While one thread builds a new one, the others get the old. */
    public MemcachedClient client() {
        if (isClosed) {
            throw new IllegalStateException("the holder is closed");
        }
        if (Clients.fileOf(client).needsAnotherClient() && building.tryLock()) {
            try {
                replace();
            } finally {
                building.unlock();
            }
        }
        return client;
    }

    private void replace() {
        MemcachedClient old = client;
        if (isClosed || !Clients.fileOf(old).needsAnotherClient() || System.nanoTime() - triedAt < RETRY_NANOS) {
            return;
        }
        try {
            client = build();
            failure = null;
        } catch (IOException | KetamaException refused) {
            triedAt = System.nanoTime();
            if (!refused.toString().equals(failure)) {
                FollowedFile.logKeeping(file, refused.toString());
            }
            failure = refused.toString();
            return;
        }
        retiring.add(old);
        CompletableFuture.delayedExecutor(GRACE_SECONDS, TimeUnit.SECONDS).execute(() -> retire(old));
    }

    private void retire(MemcachedClient old) {
        building.lock();
        boolean isOpen = retiring.remove(old);
        building.unlock();
        if (isOpen) {
            old.shutdown(settings.getOperationTimeout(), TimeUnit.MILLISECONDS);
        }
    }

    public Status status() {
        MemcachedClient current = client();
        Status status = Clients.fileOf(current).status();
        return Clients.fileOf(current).needsAnotherClient() && failure != null ? new Status(status.fingerprint(), failure) : status;
    }

    /** Waits for the operations that have been started, for at most their timeout. */
    @Override
    public void close() {
        building.lock();
        try {
            if (!isClosed) {
                List.copyOf(retiring).forEach(this::retire);
                isClosed = true;
                client.shutdown(settings.getOperationTimeout(), TimeUnit.MILLISECONDS);
            }
        } finally {
            building.unlock();
        }
    }
}
