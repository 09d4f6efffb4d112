package ketama.spy;

import java.io.IOException;
import java.lang.reflect.InvocationHandler;
import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Proxy;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.locks.LockSupport;
import java.util.function.BooleanSupplier;
import java.util.stream.Collectors;
import net.spy.memcached.ConnectionFactory;
import net.spy.memcached.MemcachedClient;
import net.spy.memcached.MemcachedConnection;
import net.spy.memcached.MemcachedNode;

/** Builds a client around a followed file, and finds that file again. */
final class Clients {
    private Clients() {}

    static FollowedFile fileOf(MemcachedClient client) {
        if (client.getConnection().getLocator() instanceof RingLocator) {
            return ((RingLocator) client.getConnection().getLocator()).file;
        }
        throw new IllegalArgumentException("this client follows no server file");
    }

    static MemcachedClient connect(FollowedFile followed, ConnectionFactory settings, BooleanSupplier isLast)
            throws IOException {
        List<InetSocketAddress> addresses = new ArrayList<>();
        for (InetSocketAddress endpoint : followed.endpoints) {
            addresses.add(new InetSocketAddress(InetAddress.getByName(endpoint.getHostString()), endpoint.getPort()));
        }
        MemcachedClient client = new MemcachedClient(withLocator(settings, followed, addresses, isLast), addresses);
        awaitFirstAttempts(client, settings.getOperationTimeout());
        return client;
    }

    /** A dynamic proxy, since the interface has some thirty settings to pass on. */
    private static ConnectionFactory withLocator(
            ConnectionFactory settings, FollowedFile followed, List<InetSocketAddress> addresses, BooleanSupplier isLast) {
        InvocationHandler handler = (self, method, arguments) -> {
            if (method.getName().equals("createLocator")) {
                List<?> nodes = (List<?>) arguments[0];
                return new RingLocator(followed, nodes.stream().map(MemcachedNode.class::cast).collect(Collectors.toList()));
            } else if (method.getName().equals("createConnection")) {
                return new MemcachedConnection(settings.getReadBufSize(), (ConnectionFactory) self, addresses,
                        settings.getInitialObservers(), settings.getFailureMode(), settings.getOperationFactory());
            } else if (method.getName().equals("isDefaultExecutorService") && !isLast.getAsBoolean()) {
                return false;
            }
            try {
                return method.invoke(settings, arguments);
            } catch (InvocationTargetException thrown) {
                throw thrown.getCause();
            }
        };
        Class<?>[] interfaces = {ConnectionFactory.class};
        return (ConnectionFactory) Proxy.newProxyInstance(ConnectionFactory.class.getClassLoader(), interfaces, handler);
    }

    /** spymemcached takes a node that is still connecting for dead, and would send its keys elsewhere. */
    private static void awaitFirstAttempts(MemcachedClient client, long millis) {
        long start = System.nanoTime();
        for (MemcachedNode node : client.getConnection().getLocator().getAll()) {
            while (!node.isActive() && node.getReconnectCount() <= 1
                    && System.nanoTime() - start < TimeUnit.MILLISECONDS.toNanos(millis)) {
                LockSupport.parkNanos(1_000_000);
            }
        }
    }
}
