// The scheduler of the SIMD build in double. It keeps slow problems from holding whole groups.
//
// A program pauses at its Regroup, once per pass of its main loop. A group that is at least half
// finished (*thin*) waits there for another such group. The two then trade lanes: one gets all the
// unfinished problems, and the other can end.

class Regrouping {
    enum { UNUSED = -1, THIN = LANES / 2 };

    struct Group {
        Cell* work;
        Port port;
        int going = UNUSED;  // the number of unfinished lanes
    };

    const int *code, *tables;
    const Regroup* pause = nullptr;
    Group groups[MOST_GROUPS + 1];
    int together;  // groups that run at once; one more workspace holds a waiting group

    bool goes_on(const Group& group, int lane) const { return group.work[pause->mask][lane] != 0; }

    KERNEL const Regroup* advance(const int* from, const Groups& running, const Port* ports) const {
        return interpret(from, tables, running, ports, true);
    }

    // Runs the chosen groups to the next pause or the end. Returns false if none was chosen.
    template <class Choose> bool run(const int* from, Choose choose) {
        Groups running = {};
        Group* chosen[MOST_GROUPS];
        Port ports[MOST_GROUPS];
        for (Group* group = groups; group <= groups + together && running.count < together; ++group)
            if (choose(*group)) {
                chosen[running.count] = group, ports[running.count] = group->port;
                running.work[running.count++] = group->work;
            }
        if (!running.count) return false;
        const Regroup* reached = advance(from, running, ports);
        pause = reached ? reached : pause;
        for (int k = 0; k < running.count; ++k) {
            chosen[k]->going = reached ? 0 : UNUSED;
            for (int lane = 0; reached && lane < LANES; ++lane)
                chosen[k]->going += goes_on(*chosen[k], lane);
        }
        return true;
    }

    template <class Choose> bool resume(Choose choose) {
        return pause && run(reinterpret_cast<const int*>(pause + 1), choose);
    }

    // Swaps the unfinished problems of `giver` with finished ones of `taker`.
    void trade(Group& giver, Group& taker) {
        int given[THIN] = {}, taken[THIN] = {}, count = 0;
        for (int lane = 0, free = 0; lane < LANES; ++lane) {
            if (!goes_on(giver, lane)) continue;
            while (goes_on(taker, free)) ++free;
            std::swap(giver.port.problems[lane], taker.port.problems[free]);
            given[count] = lane, taken[count++] = free++;
        }
        for (const int* run = tables + pause->live; run[1]; run += 2)
            with_count<THIN>(count, [&](auto fixed) INLINED {
                double* ours = reinterpret_cast<double*>(giver.work + run[0]);
                double* theirs = reinterpret_cast<double*>(taker.work + run[0]);
                for (int cells = run[1]; cells; --cells, ours += LANES, theirs += LANES)
                    UNROLL for (int k = 0; k < decltype(fixed)::value; ++k)
                        std::swap(ours[given[k]], theirs[taken[k]]);
            });
        taker.going += count, giver.going = 0;
    }

    void merge_thin_groups() {
        Group* waiting = nullptr;
        for (Group* group = groups; group <= groups + together; ++group) {
            if (group->going <= 0 || group->going > THIN) continue;
            Group* taker = waiting && waiting->going >= group->going ? waiting : group;
            if (waiting) trade(taker == group ? *waiting : *group, *taker);
            waiting = taker->going <= THIN ? taker : nullptr;
        }
    }

public:
    Regrouping(const int* code, const int* tables, Cell* const* workspaces, int together)
        : code(code), tables(tables), together(together) {
        for (int k = 0; k <= together; ++k) groups[k].work = workspaces[k];
    }

    // claim(port) points the port at the next problems, or returns false if none are left.
    template <class Claim> void run_all(Claim claim) {
        for (;;) {
            merge_thin_groups();
            if (resume([](Group& group) { return group.going == 0; })) continue;
            if (resume([](Group& group) { return group.going > THIN; })) continue;
            if (run(code, [&](Group& group) { return group.going == UNUSED && claim(group.port); }))
                continue;
            if (!resume([](Group& group) { return group.going > 0; })) return;
        }
    }
};
