package ketama;

import java.net.InetSocketAddress;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.nio.charset.StandardCharsets;
import java.util.Optional;

/** One line of a server file. */
public final class Server {
    private static final int HOST_BYTES = 256;

    private final String address;
    private final long weight;
    private final String zone;
    private final String host;
    private final int port;

    Server(long ring, int index) {
        address = Library.text(Library.ketama_ring_address(ring, index));
        weight = Library.ketama_ring_weight(ring, index);
        zone = Library.text(Library.ketama_ring_zone(ring, index));
        byte[] endpoint = new byte[HOST_BYTES + Short.BYTES];
        boolean isTcp = Library.ketama_ring_endpoint(ring, index, endpoint) == 1 && endpoint[0] != '/';
        host = isTcp ? new String(endpoint, 0, HOST_BYTES, StandardCharsets.UTF_8).trim() : null;
        port = ByteBuffer.wrap(endpoint).order(ByteOrder.nativeOrder()).getChar(HOST_BYTES);
    }

    public String address() {
        return address;
    }

    public long weight() {
        return weight;
    }

    public Optional<String> zone() {
        return Optional.ofNullable(zone);
    }

    /** Where to connect, unresolved. Empty for a Unix socket, or an address that is only a label. */
    public Optional<InetSocketAddress> endpoint(int defaultPort) {
        return Optional.ofNullable(host).map(h -> InetSocketAddress.createUnresolved(h, port == 0 ? defaultPort : port));
    }

    @Override
    public String toString() {
        return address;
    }
}
