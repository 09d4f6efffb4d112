package ketama.spy;

import java.util.Collection;
import java.util.Iterator;
import java.util.List;
import java.util.stream.Collectors;
import net.spy.memcached.MemcachedNode;
import net.spy.memcached.MemcachedNodeROImpl;
import net.spy.memcached.NodeLocator;

/** Tells spymemcached a key's node, and the nodes to try if that one is down. */
final class RingLocator implements NodeLocator {
    final FollowedFile file;
    private final List<MemcachedNode> nodes;

    /** The nodes are those of the file's endpoints, in that order. */
    RingLocator(FollowedFile file, List<MemcachedNode> nodes) {
        this.file = file;
        this.nodes = List.copyOf(nodes);
    }

    @Override
    public MemcachedNode getPrimary(String key) {
        FollowedFile.Placement placement = file.current();
        return nodes.get(placement.nodes.get(placement.ring.lookup(key)));
    }

    /** Dead servers are skipped by the ring, since with zones that changes which comes next. */
    @Override
    public Iterator<MemcachedNode> getSequence(String key) {
        FollowedFile.Placement placement = file.current();
        List<String> down = placement.nodes.keySet().stream()
                .filter(address -> !nodes.get(placement.nodes.get(address)).isActive())
                .collect(Collectors.toList());
        return placement.ring.replicas(key, 2, down).stream().map(placement.nodes::get).map(nodes::get).iterator();
    }

    @Override
    public Collection<MemcachedNode> getAll() {
        return nodes;
    }

    @Override
    public NodeLocator getReadonlyCopy() {
        return new RingLocator(file, nodes.stream().map(MemcachedNodeROImpl::new).collect(Collectors.toList()));
    }

    @Override
    public void updateLocator(List<MemcachedNode> others) {
        throw new UnsupportedOperationException("the nodes come from the server file");
    }
}
