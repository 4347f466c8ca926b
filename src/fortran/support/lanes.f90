!> Packs: several runs of numbers interleaved, one in each lane of a vector register.
!>
!> gfortran vectorises a transpose only if each lane has a statement of its own. The second four
!> of them fall away when there are four lanes.
module pyda_lanes
    use pyda_base, only: dp, long
    use pyda_width, only: lanes
    implicit none (type, external)
    private
    public :: lanes, gather, scatter, interleave, separate

    integer, private :: lane
    integer(long), parameter, public :: each_lane(lanes) = [(lane, lane=0, lanes - 1)]

    integer, parameter :: half = lanes - 4
    ! Four lanes move pairs, because AVX2 shuffles across the halves of a register cost more.
    integer, parameter :: moved = merge(8, 2, lanes == 8)

contains

    !> Where the first `lanes` columns of an array begin. Spare lanes repeat the last column.
    pure function column_skips(columns) result(skips)
        real(dp), intent(in) :: columns(:, :)
        integer(long) :: skips(lanes)

        skips = min(each_lane, size(columns, 2, long) - 1) * size(columns, 1, long)
    end function column_skips

    !> Pack the n numbers that follow each of `skips`.
    pure subroutine gather(n, skips, length, source, pack)
        integer, intent(in) :: n
        integer(long), intent(in) :: skips(lanes), length
        real(dp), intent(in) :: source(length)
        real(dp), intent(out) :: pack(lanes, n)

        integer :: i

        !$omp simd simdlen(moved)
        do i = 1, n
            pack(1, i) = source(skips(1) + i)
            pack(2, i) = source(skips(2) + i)
            pack(3, i) = source(skips(3) + i)
            pack(4, i) = source(skips(4) + i)
            if (half == 0) cycle
            pack(half + 1, i) = source(skips(half + 1) + i)
            pack(half + 2, i) = source(skips(half + 2) + i)
            pack(half + 3, i) = source(skips(half + 3) + i)
            pack(half + 4, i) = source(skips(half + 4) + i)
        end do
    end subroutine gather

    !> The inverse of `gather`. Lanes that overlap must agree there.
    pure subroutine scatter(n, skips, length, pack, sink)
        integer, intent(in) :: n
        integer(long), intent(in) :: skips(lanes), length
        real(dp), intent(in) :: pack(lanes, n)
        real(dp), intent(inout) :: sink(length)

        integer :: i

        !$omp simd simdlen(moved)
        do i = 1, n
            sink(skips(1) + i) = pack(1, i)
            sink(skips(2) + i) = pack(2, i)
            sink(skips(3) + i) = pack(3, i)
            sink(skips(4) + i) = pack(4, i)
            if (half == 0) cycle
            sink(skips(half + 1) + i) = pack(half + 1, i)
            sink(skips(half + 2) + i) = pack(half + 2, i)
            sink(skips(half + 3) + i) = pack(half + 3, i)
            sink(skips(half + 4) + i) = pack(half + 4, i)
        end do
    end subroutine scatter

    !> Pack one row, of length n, of up to `lanes` fields.
    pure subroutine interleave(n, row, fields, pack)
        integer, intent(in) :: n, row
        real(dp), contiguous, intent(in) :: fields(:, :)
        real(dp), intent(out) :: pack(lanes, n)

        call gather(n, column_skips(fields) + (row - 1) * n, size(fields, kind=long), fields, pack)
    end subroutine interleave

    !> The inverse of `interleave`. It clears `finite` on meeting an entry that is not.
    pure subroutine separate(n, row, pack, fields, finite)
        integer, intent(in) :: n, row
        real(dp), intent(in) :: pack(lanes * n)
        real(dp), contiguous, intent(inout) :: fields(:, :)
        logical, optional, intent(inout) :: finite

        integer(long) :: faults
        integer :: i

        call scatter(n, column_skips(fields) + (row - 1) * n, size(fields, kind=long), pack, fields)
        if (.not. present(finite)) return
        faults = 0
        do i = 1, lanes * n
            faults = ior(faults, merge(0_long, 1_long, abs(pack(i)) <= huge(pack)))
        end do
        finite = finite .and. faults == 0
    end subroutine separate

end module pyda_lanes
