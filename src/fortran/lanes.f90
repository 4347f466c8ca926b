!> Packs: several fields interleaved, one in each lane of a vector register.
!>
!> The transposes move pairs, because shuffles across the halves of a wider register cost more.
module pyda_lanes
    use pyda_base, only: dp, is_finite
    implicit none (type, external)
    private
    public :: interleave, separate

    integer, parameter, public :: lanes = 4

contains

    !> Pack one row, of length n, of up to `lanes` fields. Spare lanes repeat the last field.
    pure subroutine interleave(n, row, fields, pack)
        integer, intent(in) :: n, row
        real(dp), contiguous, intent(in) :: fields(:, :)
        real(dp), intent(out) :: pack(lanes, n)

        integer :: i, skip, last

        skip = (row - 1) * n
        last = size(fields, 2)
        !$omp simd simdlen(2)
        do i = 1, n
            pack(1, i) = fields(skip + i, 1)
            pack(2, i) = fields(skip + i, min(2, last))
            pack(3, i) = fields(skip + i, min(3, last))
            pack(4, i) = fields(skip + i, min(4, last))
        end do
    end subroutine interleave

    !> The inverse of `interleave`. It clears `finite` on meeting an entry that is not.
    pure subroutine separate(n, row, pack, fields, finite)
        integer, intent(in) :: n, row
        real(dp), intent(in) :: pack(lanes, n)
        real(dp), contiguous, intent(inout) :: fields(:, :)
        logical, intent(inout) :: finite

        real(dp) :: probe
        integer :: i, skip, last

        skip = (row - 1) * n
        last = size(fields, 2)
        probe = 0
        !$omp simd simdlen(2) reduction(+:probe)
        do i = 1, n
            fields(skip + i, 1) = pack(1, i)
            fields(skip + i, min(2, last)) = pack(2, i)
            fields(skip + i, min(3, last)) = pack(3, i)
            fields(skip + i, min(4, last)) = pack(4, i)
            probe = probe + (0 * pack(1, i) + 0 * pack(2, i) + 0 * pack(3, i) + 0 * pack(4, i))
        end do
        finite = finite .and. is_finite(probe)
    end subroutine separate

end module pyda_lanes
