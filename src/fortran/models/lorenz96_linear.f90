!> The tangent linear and the adjoint of a run of Lorenz-96 steps.
!>
!> The ring is folded into runs of points, one in each vector lane, and stays so from the first
!> step to the last. The state before each step is kept; its stages are computed again when needed.
!>
!> The states of a long ring would outgrow the cache, so it is cut into arcs, which go through all
!> the steps one after another. Each is closed into a ring of its own. Its margins are wider than
!> the reach of the false join, so the result has the same bits as without the cuts.
module pyda_lorenz96_linear
    use, intrinsic :: iso_c_binding, only: c_loc
    use pyda_base, only: cache_line, dp, long, out_of_memory, pieces, team_size, to_alignment
    use pyda_lanes, only: each_lane, gather, lanes, scatter
    use pyda_lorenz96_stages, only: forward_step, halo, linear_step
    implicit none (type, external)
    private
    public :: lorenz96_linear

    ! The usual length of an arc, without its margins. They add about 9% to the adjoint's work.
    integer, parameter :: shortest_arc = 8192, arc_per_step = 280
    integer(long), parameter :: largest_kept = 3000000  !! reals in a block that malloc will reuse

    !> A ring of n points as a strip of shape (lanes, 1 - halo:run + halo).
    type :: fold_t
        integer :: run
        !> The columns outside 1:run, and the lane and the column that each of their points repeats.
        integer :: outer(2 * halo), lane(lanes, 2 * halo), column(lanes, 2 * halo)
    end type fold_t

contains

    !> Multiply vectors of shape (n, k) by the Jacobian of `steps` >= 1 steps from `state`, or by
    !> its transpose. The last step has length `last`. The work space holds an arc for each step.
    subroutine lorenz96_linear(state, vectors, dt, last, steps, transposed, forcing, threads, &
                               products, status)
        real(dp), contiguous, intent(in) :: state(:), vectors(:, :)
        real(dp), intent(in) :: dt, last, forcing
        integer, intent(in) :: steps, threads
        logical, intent(in) :: transposed
        real(dp), contiguous, intent(out) :: products(:, :)
        integer, intent(out) :: status

        real(dp), allocatable, target :: room(:)
        real(dp), contiguous, pointer :: strips(:, :, :)
        type(fold_t) :: fold
        integer(long) :: n, arcs, arc, left, right, length, needed, start, row
        integer :: team, worker, step

        n = size(state, 1, long)
        arc = max(int(shortest_arc, long), arc_per_step * int(steps, long))
        arcs = max(1_long, (n + arc / 2) / arc)
        arc = (n + arcs - 1) / arcs
        ! A step reads 8 points to the left and 4 to the right. The adjoint goes there and back.
        left = merge(merge(12, 8, transposed), 0, arcs > 1) * int(steps, long)
        right = merge(merge(12, 4, transposed), 0, arcs > 1) * int(steps, long)
        length = left + arc + right
        team = team_size(threads, size(vectors, 2, long), &
                         50 * real(length * size(vectors, 2, long), dp) * steps)
        status = 1
        if (pieces(length, lanes) < huge(step) - 2 * halo) then
            fold = folding(length)
            needed = lanes * (fold%run + 2_long * halo) * (steps + 2 * team) + cache_line
            ! glibc keeps free memory up to twice the largest recent block. With a block smaller
            ! than a few states, the caller's arrays would get fresh pages in every call, which
            ! takes longer than a short run. The pages that are not used cost nothing.
            allocate (room(max(needed, min(4 * n, largest_kept))), stat=status)
        end if
        if (status /= 0) then
            status = out_of_memory
            return
        end if

        ! The trajectory, then two strips for each thread. No column straddles two cache lines.
        strips(1:lanes, 1 - halo:fold%run + halo, 1:steps + 2 * team) => &
            room(1 + to_alignment(c_loc(room), storage_size(room)):)
        do start = 0, n - 1, arc
            call fold_arc(fold, state, start - left, strips(:, :, 1))
            do step = 2, steps
                call forward_step(fold%run, dt, forcing, strips(:, :, step - 1), strips(:, :, step))
                call renew_halo(fold, strips(:, :, step))
            end do

            !$omp parallel do num_threads(team) private(row)
            do worker = 1, team
                do row = worker, size(vectors, 2, long), team
                    call propagate(vectors(:, row), steps + 2 * worker - 1, &
                                   products(start + 1:min(start + arc, n), row))
                end do
            end do
        end do

    contains

        !> Take one vector's arc through all the steps, to and fro between two strips.
        subroutine propagate(vector, first_strip, product)
            real(dp), contiguous, intent(in) :: vector(:)
            integer, intent(in) :: first_strip
            real(dp), contiguous, intent(out) :: product(:)

            integer :: taken, step, from, to

            to = first_strip
            call fold_arc(fold, vector, start - left, strips(:, :, to))
            do taken = 0, steps - 1
                step = merge(steps - taken, taken + 1, transposed)
                from = to
                to = first_strip + mod(taken + 1, 2)
                call linear_step(fold%run, merge(last, dt, step == steps), forcing, transposed, &
                                 strips(:, :, step), strips(:, :, from), strips(:, :, to))
                call renew_halo(fold, strips(:, :, to))
            end do
            call unfold_arc(fold, strips(:, :, to), left, product)
        end subroutine propagate

    end subroutine lorenz96_linear

    !> Lane k starts after (k - 1) run points. What passes the end of the ring goes round again.
    pure type(fold_t) function folding(n) result(fold)
        integer(long), intent(in) :: n

        integer(long) :: run, points(lanes)
        integer :: i

        run = pieces(n, lanes)
        fold%run = int(run)
        do i = 1, 2 * halo
            fold%outer(i) = i - halo + merge(fold%run, 0, i > halo)
            points = modulo(run * each_lane + fold%outer(i) - 1, n)
            fold%lane(:, i) = int(points / run) + 1
            fold%column(:, i) = int(mod(points, run)) + 1
        end do
    end function folding

    pure subroutine renew_halo(fold, strip)
        type(fold_t), intent(in) :: fold
        real(dp), intent(inout) :: strip(lanes, 1 - halo:fold%run + halo)

        integer :: i, k

        do i = 1, 2 * halo
            do k = 1, lanes
                strip(k, fold%outer(i)) = strip(fold%lane(k, i), fold%column(k, i))
            end do
        end do
    end subroutine renew_halo

    !> Fold the points that follow the first `start` of a ring, going round it as often as needed.
    pure subroutine fold_arc(fold, ring, start, strip)
        type(fold_t), intent(in) :: fold
        real(dp), contiguous, intent(in) :: ring(:)
        integer(long), intent(in) :: start
        real(dp), intent(out) :: strip(lanes, 1 - halo:fold%run + halo)

        integer(long) :: n, skip(lanes)
        integer :: done, columns

        n = size(ring, 1, long)
        done = 0
        do while (done < fold%run)
            skip = modulo(start + done + fold%run * each_lane, n)
            columns = int(min(int(fold%run - done, long), n - maxval(skip)))
            call gather(columns, skip, n, ring, strip(:, done + 1:done + columns))
            done = done + columns
        end do
        call renew_halo(fold, strip)
    end subroutine fold_arc

    !> Unfold the points of a strip that follow its margin.
    pure subroutine unfold_arc(fold, strip, margin, arc)
        type(fold_t), intent(in) :: fold
        real(dp), intent(in) :: strip(lanes, 1 - halo:fold%run + halo)
        integer(long), intent(in) :: margin
        real(dp), contiguous, intent(out) :: arc(:)

        integer(long) :: n, skip(lanes)
        integer :: first, last

        n = size(arc, 1, long)
        skip = fold%run * each_lane - margin
        ! In the columns after `first` and up to `last`, every lane is inside the arc.
        first = int(min(margin, int(fold%run, long)))
        last = int(min(max(n - skip(lanes), int(first, long)), int(fold%run, long)))
        call scatter(last - first, skip + first, n, strip(:, first + 1:last), arc)
        call copy_inside(1, first, arc)
        call copy_inside(last + 1, fold%run, arc)

    contains

        pure subroutine copy_inside(from, to, arc)
            integer, intent(in) :: from, to
            real(dp), intent(inout) :: arc(n)

            integer(long) :: i
            integer :: k

            do k = 1, lanes
                do i = max(1 - skip(k), int(from, long)), min(n - skip(k), int(to, long))
                    arc(skip(k) + i) = strip(k, i)
                end do
            end do
        end subroutine copy_inside

    end subroutine unfold_arc

end module pyda_lorenz96_linear
