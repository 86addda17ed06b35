// The threads of a lane of one problem, for the work that BLAS does not do.

thread_local int threads = 1;

// BLAS's own threads spin while they wait, so the system takes their cores for busy, and would
// start a new thread on this one's.
void keep_away([[maybe_unused]] std::thread& other) {
#if defined(__linux__)
    cpu_set_t cores;
    const int own = sched_getcpu();
    if (own < 0 || sched_getaffinity(0, sizeof cores, &cores) || CPU_COUNT(&cores) < 2) return;
    CPU_CLR(own, &cores);
    pthread_setaffinity_np(other.native_handle(), sizeof cores, &cores);
#endif
}

// Calls job(part, parts) for each part, one to a thread if the work is `large`. It must not throw.
template <class Job> void in_parts(bool large, Job job) {
    const Index parts = large ? threads : 1;
    if (parts < 2) return job(0, 1);
    std::vector<std::thread> others;
    std::atomic<bool> are_placed(false);  // one that had ended would pass its place on to us
    others.reserve(parts);
    try {
        while (Index(others.size()) + 1 < parts) {
            others.emplace_back([&, part = others.size() + 1] {
                job(part, parts);
                while (!are_placed) std::this_thread::yield();
            });
            keep_away(others.back());
        }
    } catch (const std::exception&) {  // the parts that got no thread are done here
    }
    are_placed = true;
    for (Index part = others.size() + 1; part < parts; ++part) job(part, parts);
    job(0, parts);
    for (std::thread& other : others) other.join();
}

// The same with job(part, parts, work), where each gets `cells` of work space.
template <class Job> void share_out(bool large, Cell* work, Index cells, Job job) {
    const std::unique_ptr<Cell[]> more(large && threads > 1 ? new Cell[(threads - 1) * cells] : nullptr);
    in_parts(large, [&](Index part, Index parts) {
        job(part, parts, part ? &more[(part - 1) * cells] : work);
    });
}
