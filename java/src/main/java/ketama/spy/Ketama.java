package ketama.spy;

import java.io.IOException;
import java.nio.file.Path;
import net.spy.memcached.ConnectionFactory;
import net.spy.memcached.DefaultConnectionFactory;
import net.spy.memcached.MemcachedClient;

/** Makes spymemcached clients that follow a server file. */
public final class Ketama {
    private Ketama() {}

    public static MemcachedClient connect(Path file) throws IOException {
        return connect(file, new DefaultConnectionFactory());
    }

    /** All of the settings apply but the locator and the hash, which the file replaces. */
    public static MemcachedClient connect(Path file, ConnectionFactory settings) throws IOException {
        return Clients.connect(new FollowedFile(file, true), settings, () -> true);
    }

    /** Follows every change of the file, also one that adds a server. */
    public static ClientHolder follow(Path file) throws IOException {
        return follow(file, new DefaultConnectionFactory());
    }

    public static ClientHolder follow(Path file, ConnectionFactory settings) throws IOException {
        return new ClientHolder(file, settings);
    }

    /** For a client from {@link #connect}. */
    public static Status status(MemcachedClient client) {
        return Clients.fileOf(client).status();
    }
}
