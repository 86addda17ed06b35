// The threads of a lane of one problem. They share out all its large operations, and each calls
// BLAS for itself: BLAS's own threads would spin on the cores that the other operations need.

// Its helpers start at the first job and end with the launch. Between jobs they spin, since those
// are microseconds apart.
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
    Index threads;  // with the one that owns it
    static inline thread_local Helpers* idle =
        nullptr;  // null within a job, which is not split again

    explicit Helpers(Index threads) : threads(threads) { idle = threads > 1 ? this : nullptr; }
    ~Helpers() {
        idle = nullptr, is_over = true;
        for (std::thread& helper : started) helper.join();
    }

    // The last part is taken first.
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

// Multiply-adds of a matrix product, and numbers of a pass over memory, that repay a second thread.
constexpr double THREADED_PRODUCT = 4e5, THREADED_PASS = 3e4;
constexpr double THREADED_STACK = 4e3;  // the same for the entries of a stack that is multiplied

INLINE Index threads_for(bool large) { return large && Helpers::idle ? Helpers::idle->threads : 1; }

// Calls job(part) for each part.
template <class Job> void in_parts(bool large, Index parts, const Job& job) {
    if (threads_for(large) > 1) return Helpers::idle->share(parts, job);
    for (Index part = 0; part < parts; ++part) job(part);
}

// Calls job(first, count) for even ranges, which cover so many items in all.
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
