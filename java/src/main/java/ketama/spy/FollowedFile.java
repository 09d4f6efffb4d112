package ketama.spy;

import java.net.InetSocketAddress;
import java.nio.file.Path;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.stream.Collectors;
import ketama.KetamaException;
import ketama.Ring;
import ketama.Server;
import ketama.Watch;
import net.spy.memcached.compat.log.Logger;
import net.spy.memcached.compat.log.LoggerFactory;

/** The last ring of a file that a client with fixed nodes can follow. The collector frees the earlier ones. */
final class FollowedFile {
    private static final Logger LOG = LoggerFactory.getLogger("ketama.spy.Ketama");
    private static final long POLL_NANOS = 100_000_000;

    /** A ring, and each of its addresses' place in {@link #endpoints}. */
    final class Placement {
        final Ring ring = watch.ring();
        final Map<String, Integer> nodes = new HashMap<>();
    }

    /** The first ring's, for which the client has nodes. */
    final List<InetSocketAddress> endpoints;
    private final Path file;
    private final Watch watch;
    private volatile Placement placement;
    private volatile long polledAt = System.nanoTime();
    private long changes;
    private String refusal;
    private String logged;
    private volatile String problem;
    private volatile boolean lacksNode;
    /** Or else a holder replaces it, and that it lacks a node is no news. */
    private final boolean isOnItsOwn;

    FollowedFile(Path file, boolean isOnItsOwn) {
        this.isOnItsOwn = isOnItsOwn;
        this.file = file;
        watch = Watch.open(file);
        changes = watch.changes();
        Placement first = new Placement();
        endpoints = first.ring.servers().stream().map(FollowedFile::endpoint).distinct().collect(Collectors.toList());
        adopt(first);
    }

    private static InetSocketAddress endpoint(Server server) {
        return server.endpoint(11211).orElseThrow(() ->
                new KetamaException("spymemcached cannot connect to \"" + afterPassword(server) + "\"; it needs host:port"));
    }

    private static String afterPassword(Server server) {
        return server.address().substring(server.address().lastIndexOf('@') + 1).split("\\?")[0];
    }

    private void adopt(Placement next) {
        for (Server server : next.ring.servers()) {
            int node = endpoints.indexOf(endpoint(server));
            if (node < 0) {
                lacksNode = true;
                throw new KetamaException("this client has no node for " + server + ", so a new client is needed");
            }
            next.nodes.put(server.address(), node);
        }
        next.ring.warnings().stream().limit(5).forEach(warning -> LOG.warn("%s: %s", file, warning));
        placement = next;
    }

    Placement current() {
        if (System.nanoTime() - polledAt > POLL_NANOS) {
            polledAt = System.nanoTime();
            poll();
        }
        return placement;
    }

    private synchronized void poll() {
        long latest = watch.changes();
        if (latest != changes) {
            changes = latest;
            refusal = null;
            lacksNode = false;
            try {
                adopt(new Placement());
            } catch (KetamaException refused) {
                refusal = refused.getMessage();
            }
        }
        problem = watch.error().orElse(refusal);
        if (problem != null && !Objects.equals(problem, logged) && (isOnItsOwn || !lacksNode)) {
            logKeeping(file, problem);
        }
        logged = problem;
    }

    static void logKeeping(Path file, String problem) {
        LOG.error("Keeping the last good ring of %s: %s", file, problem);
    }

    boolean needsAnotherClient() {
        current();
        return lacksNode;
    }

    Status status() {
        return new Status(current().ring.fingerprint(), problem);
    }
}
