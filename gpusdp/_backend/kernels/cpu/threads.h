// The thread pool of the CPU builds for one problem at a time. Its threads split large operations,
// and each calls BLAS itself: BLAS's own threads would spin on cores that other operations need.

// The worker threads start at the first job and end with the launch. They spin between jobs, which
// are only microseconds apart.
class Helpers {
    enum { SPINS = 2000, YIELDS = 20000, NAP_MICROSECONDS = 50 };

    std::vector<std::thread> started;
    std::atomic<int> unclaimed{0}, unfinished{0};  // parts of the job
    std::atomic<bool> is_over{false}, has_failed{false};
    void (*run)(const void* job, Index part) = nullptr;
    const void* job = nullptr;

    template <class Done> static void wait_until(Done done) {
        for (long long round = 0; !done(); ++round)
            if (round > SPINS + YIELDS)
                std::this_thread::sleep_for(std::chrono::microseconds(NAP_MICROSECONDS));
            else if (round > SPINS) std::this_thread::yield();
    }

    void take_parts() {
        for (int left = unclaimed; left > 0;) {
            if (!unclaimed.compare_exchange_weak(left, left - 1)) continue;
            try {
                run(job, left - 1);
            } catch (const std::bad_alloc&) {
                has_failed = true;
            }
            --unfinished, left = unclaimed;
        }
    }

    void start() {
        const auto help = [this] {
            for (; !is_over; take_parts()) wait_until([this] { return unclaimed > 0 || is_over; });
        };
        try {
            while (Index(started.size()) + 1 < threads) started.emplace_back(help);
        } catch (const std::system_error&) {
            threads = started.size() + 1;
        }
    }

public:
    Index threads;  // including the calling thread
    static inline thread_local Helpers* idle =
        nullptr;  // null within a job, which is not split again

    explicit Helpers(Index threads) : threads(threads) { idle = threads > 1 ? this : nullptr; }
    ~Helpers() {
        idle = nullptr, is_over = true;
        for (std::thread& helper : started) helper.join();
    }

    // Runs own(part) for each part, last part first, and waits for all of them.
    template <class Job> void share(Index parts, const Job& own) {
        start();
        run = [](const void* job, Index part) { (*static_cast<const Job*>(job))(part); };
        job = &own, idle = nullptr, unfinished = parts, unclaimed = parts;
        take_parts();
        wait_until([this] { return !unfinished; });
        idle = this;
        if (has_failed) throw std::bad_alloc();
    }
};

// Sizes above which threads pay off: a product's multiply-adds, and a memory pass's numbers.
constexpr double THREADED_PRODUCT = 4e5, THREADED_PASS = 3e4;
constexpr double THREADED_STACK = 4e3;  // likewise, the entries of a stack of matrices

INLINE Index threads_for(bool large) { return large && Helpers::idle ? Helpers::idle->threads : 1; }

// Calls job(part) for each part.
template <class Job> void in_parts(bool large, Index parts, const Job& job) {
    if (threads_for(large) > 1) return Helpers::idle->share(parts, job);
    for (Index part = 0; part < parts; ++part) job(part);
}

// Splits `items` into nearly equal ranges, one per thread, and calls job(first, count) for each.
template <class Job> void in_ranges(bool large, Index items, const Job& job) {
    enum { GRAIN = 8 };
    const Index parts = least(threads_for(large), (items + GRAIN - 1) / GRAIN);
    if (parts < 2) return job(0, items);
    const auto edge = [&](Index part) {
        return part < parts ? items * part / parts / GRAIN * GRAIN : items;
    };
    in_parts(true, parts, [&](Index part) {
        if (edge(part) < edge(part + 1)) job(edge(part), edge(part + 1) - edge(part));
    });
}

// Calls job(part, parts, work) for each thread, which gets `cells` of work space.
template <class Job> void share_out(bool large, Cell* work, Index cells, Job job) {
    const Index parts = threads_for(large);
    const std::unique_ptr<Cell[]> more(parts > 1 ? new Cell[(parts - 1) * cells] : nullptr);
    in_parts(large, parts,
             [&](Index part) { job(part, parts, part ? &more[(part - 1) * cells] : work); });
}
